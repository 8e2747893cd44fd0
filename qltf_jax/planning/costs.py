"""The cost model: every choice that depends on the size of the work or on the device.

Work is counted in operations, each about one complex multiplication. None of these numbers
changes a result by more than its rounding error.
"""

from collections.abc import Sequence

from qltf_jax.core.compiling import Effort


def recursion_operations(pairs: float, products: int, lines: int) -> float:
    """A recursion whose products, and the input's powers, take `pairs` operations each."""
    products = max(products, 1)
    return (products + 1) * pairs + (products + 8.0) ** 2 / 2 * lines


def sum_is_cheaper(by_sum: float, by_recursion: float, order: int) -> bool:
    """The n-fold sum compiles once per order, which costs as much as many operations."""
    return by_sum + 5e6 * order < by_recursion


def stages(operations: float, products: int, lines: int, points: int = 1) -> int:
    """How many loops share the orders. Several pad less than one, and take longer to compile."""
    # Many products come with many states, whose solves are dense matrix products on every line.
    total = (operations + 16.0 * products**2 * lines) * points
    return 1 if total < 2e8 else 2 if total < 5e8 else 3 if total < 1e9 or points == 1 else 5


def effort(operations: float, runs_once: bool = False, lines: Sequence[int] = ()) -> Effort:
    """How hard to compile; `lines` are those of each order of a recursion.

    Unoptimised code takes about 20 ns an operation, and saves about a second of compiling.
    A short step of a recursion is over before a second thread could join in.
    """
    if operations < (2e7 if runs_once else 1e5):
        return "quick"
    return "serial" if lines and operations < 2e8 and max(lines) < 10_000 else "full"


def recursion_bytes(lines: Sequence[int], products: int, columns: int, outputs: int) -> float:
    """About the memory of one recursion on orders with so many `lines`, its plan included.

    `columns` counts the model's states, input terms and products.
    """
    kept = 130.0 + 110.0 * outputs + 75.0 * products
    return kept * sum(lines) + (100.0 * products + 48.0 * columns) * max(lines)


def frees_tones(count: int, on_grid: bool, free_pairs: float, own_pairs: float) -> bool:
    """Whether tones are worth treating as independent, which serves any frequencies."""
    return (count <= 8 or not on_grid) and free_pairs <= max(3e5, 2 * own_pairs)
