"""Whether a simulated periodic solution is stable: the largest of its Floquet multipliers.

Differences of whole laps need no further compilation, and hold across kinks, jumps and delays.
"""

import math

import numpy as np

from qltf_jax.simulation.laps import Lap, Laps, State

_MOST_DIRECTIONS = 40
_DIED_OUT = 1e-4  # of a change in all states at once
_BENT = 1e-3  # how far from linear the response to a push may be
_LARGEST_PUSH = 1e60  # relative to a probe, which is tiny where the solution is zero


def instability(laps: Laps, lap: Lap, periods: int) -> tuple[float, State | None]:
    """The largest multiplier of an unstable solution, or 0; and a state that leaves it, if any."""
    try:
        period_map = _PeriodMap(laps, lap, periods)
        multiplier, mode = period_map.dominant()
    except ValueError:  # it runs along the edge of the model's domain, so it has no multipliers
        return 0.0, None
    return (
        (multiplier, period_map.pushed(mode)) if multiplier > period_map.stable_up_to else (0, None)
    )


class _PeriodMap:
    """What becomes of a small change of the state at the end of `lap`, in units of each swing."""

    def __init__(self, laps: Laps, lap: Lap, periods: int) -> None:
        self.laps, self.state = laps, lap.end
        # Go round often enough for the oldest part of the state to have had its effect.
        self.rounds = max(1, math.ceil(laps.memory(lap.end) / (periods * laps.duration)))
        self.count = self.rounds * periods
        self.probe = min(1e-3, max(float(laps.method.rtol), 1e-12) ** 0.5)
        self.stable_up_to = (1 + 10 * self.probe) ** (1 / self.rounds)
        self.scale = self._scale(lap)

    def _scale(self, lap: Lap) -> np.ndarray:
        """The size of each of the state's values; zero for a past that no longer matters."""
        x, past = self.state
        swing, level = lap.swing[: x.shape[-1]], np.abs(np.atleast_2d(x)).max(0)
        scale = np.maximum(swing, 1e-3 * level)
        tiny = max(1e-5 * scale.max(initial=0), 1e-30)
        scale[scale == 0] = tiny
        # A state that stays at zero, or at round-off, shows its size only once the others move.
        kick = self.probe * scale * np.linspace(0.5, 1, len(scale))
        moved = self.laps.run(State(x + kick, past)).swing[: len(scale)]
        scale = np.maximum(scale, np.abs(moved - swing) / self.probe)
        scale = np.broadcast_to(scale, x.shape).ravel()
        if past is None:
            return scale
        signals = self.state.values(self.state)[x.size :].reshape(past.coefficients.shape)
        live = past.begins + past.lengths > -self.laps.memory(self.state)
        live &= past.begins != np.append(past.begins[1:], np.inf)
        size = np.ptp(signals[live], axis=(0, 1)) + 1e-3 * np.abs(signals[live]).max((0, 1))
        size = np.where(size > 0, size, scale.max(initial=0) or tiny)
        return np.r_[scale, np.broadcast_to(live[:, None, None] * size, signals.shape).ravel()]

    def _image(self, direction: np.ndarray, size: float) -> np.ndarray:
        """The central difference."""
        ends = (self.state.plus(side * size * self.scale * direction) for side in (1, -1))
        high, low = (self.laps.after(end, self.count).values(self.state) for end in ends)
        return (high - low) / (2 * size * np.where(self.scale > 0, self.scale, np.inf))

    def dominant(self) -> tuple[float, np.ndarray]:
        """The largest multiplier's modulus, and a direction of its mode, by Arnoldi's method.

        Where a change is seen to die out before that is known, the modulus is given as zero.
        """
        start = np.random.default_rng(0).uniform(0.5, 1, len(self.scale)) * (self.scale > 0)
        if not start.any():
            return 0.0, start
        if self.state.x.size and self.state.past is not None:
            start[self.state.x.size :] = 0  # a rough past would cost many steps
        basis, matrix = [start / np.linalg.norm(start)], np.zeros((_MOST_DIRECTIONS + 1,) * 2)
        for n in range(1, _MOST_DIRECTIONS + 1):
            image, known = self._image(basis[-1], self.probe), np.array(basis)
            for _ in range(2):
                matrix[:n, n - 1] += (share := known @ image)
                image = image - share @ known
            matrix[n, n - 1] = new = np.linalg.norm(image)
            remains = np.linalg.matrix_power(matrix[: n + 1, : n + 1], n)[:, 0]
            if np.linalg.norm(remains) < _DIED_OUT:  # of the start, after n rounds
                return 0.0, start
            if new < self.probe:  # the differences are no more accurate than this
                break
            basis.append(image / new)
        multipliers, modes = np.linalg.eig(matrix[:n, :n])
        largest = np.abs(multipliers).argmax()
        mode = (modes[:, largest] @ known).real
        return float(np.abs(multipliers[largest]) ** (1 / self.rounds)), mode / np.abs(mode).max()

    def pushed(self, mode: np.ndarray) -> State | None:
        """The state moved along `mode` as far as the system is linear; None if it always is."""
        size, linear = self.probe, self._image(mode, self.probe)
        while size < _LARGEST_PUSH * self.probe:
            try:
                bent = np.abs(self._image(mode, 10 * size) - linear).max() / np.abs(linear).max()
            except ValueError:  # it blows up
                bent = np.inf
            if bent > _BENT:
                return self.state.plus(size * self.scale * mode)
            size *= 10
        return None
