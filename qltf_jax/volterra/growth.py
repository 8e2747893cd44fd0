"""The radius of convergence, from how the size of the orders grows."""

import numpy as np

_BRANCH_POINT = 1.5  # a fold of the response makes order n fall like n^-1.5 / radius^n
_FEWEST_FOR_A_FIT = 5


def _radius(sizes: np.ndarray) -> float:
    sizes = sizes[: np.argmin(np.append(np.isfinite(sizes), False))]
    n = 1 + np.flatnonzero(sizes > 0)
    if len(n) < 2 or n[-1] <= len(sizes) // 2:
        return np.inf  # the series ends
    logs = np.log(sizes[n - 1])
    tail = n > n[-1] // 2 - 2
    if tail.sum() < _FEWEST_FOR_A_FIT:
        earlier = -3 if len(n) > 2 and n[-1] - n[-3] == 2 else -2  # compare odd with odd
        return float(np.exp((logs[earlier] - logs[-1]) / (n[-1] - n[earlier])))
    n, logs = n[tail], logs[tail]
    columns = np.stack([-n, n % 2, 1 - n % 2, -np.log(n)], axis=1)
    free = np.linalg.lstsq(columns, logs)[0]
    # The power of n can be fitted too, but only where the sizes do not oscillate.
    smooth = len(n) > 7 and np.abs(columns @ free - logs).max() < 1e-2
    exponent = np.clip(free[3], -2, 3) if smooth else _BRANCH_POINT
    return float(np.exp(np.linalg.lstsq(columns[:, :3], logs + exponent * np.log(n))[0][0]))


def radius(sizes: np.ndarray) -> float:
    """The least radius over the leading axes of `sizes`, whose last axis is orders 1, 2, ..."""
    return min((_radius(row) for row in sizes.reshape(-1, sizes.shape[-1])), default=np.inf)


def divergence(radius: float) -> str:
    """The warning for a series whose radius is below 1."""
    return (
        f"the series diverges at this amplitude: it converges only below about {radius:.2g} of "
        "this input. Each G_n is right, but their sum is not the system's output, and no order "
        "will do; lower the amplitude, or use harmonic_balance"
    )
