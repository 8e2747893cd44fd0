"""The cost model: every choice that depends on the size of the work or on the device.

Work is counted in operations, each about one complex multiplication. None of these numbers
changes a result by more than its rounding error.
"""

import math
from collections.abc import Sequence

import jax

from qltf_jax.core.compiling import IS_KNOWN_XLA, Effort

FEW_STATES = 4  # up to here, elementwise elimination beats a library's factorisation
MANY_STATES = 12  # beyond this, a CPU saves time by going through the modes
FEW_TONES = 8  # up to here, lines are multiplied pair by pair
ALWAYS_DIRECT = 5e4  # pairs that are not worth an FFT
WIDTHS = sorted([*(2**i for i in range(4, 26)), *(3 * 2**i for i in range(4, 24))], reverse=True)
SUM_WORKSPACE = 2**17  # complex numbers in flight in the n-fold sum
GRID_WORKSPACE = 2**22  # and in H_n on a grid
BLOCK = 32  # the lines on each side of a dense block of pairs
REAL_SHARE = 0.4  # a real multiplication, in operations
ACCELERATOR_OVERHEAD = 1e6  # starting a step of a loop
_GRIDS = (102.4, 128, 160, 204.8, 256, 320, 409.6, 512, 640, 819.2)  # times a power of ten


def tile_pairs(pairs: float, width: int) -> float:
    """Products of tiles with FFTs of `width`; fetching a pair costs two operations."""
    return pairs * (width + 2)


def finer_levels(width: int, cost: float) -> list[tuple[int, float]]:
    """The widths to try near edges after `width`, with budgets from the first level's `cost`."""
    attempts = [(1, min(max(cost / 8, 5e5), 2e6))]
    attempts += [(w, cost / 8) for w in (width // 64, width // 16) if w >= 16]
    attempts += [(16, cost / 3)] if 16 < width < 256 else []
    return [*attempts, (width // 8 if width >= 128 else 1, max(cost, 4e7))]


def for_precision(cost: float) -> float:
    """What ``precision="high"`` may spend on work that could be done for `cost`."""
    return max(8 * cost, 1e9)


def recursion_operations(pairs: float, products: int, lines: int) -> float:
    """A recursion whose products, and the input's powers, take `pairs` operations each."""
    products = max(products, 1)
    return (products + 1) * pairs + (products + 8.0) ** 2 / 2 * lines


def sum_is_cheaper(by_sum: float, by_recursion: float, order: int) -> bool:
    """The n-fold sum compiles once per order, which costs as much as many operations."""
    return by_sum + 5e6 * order < by_recursion


def stages(operations: float, products: int, lines: Sequence[int], points: int = 1) -> int:
    """How many loops share the orders. Several pad less than one, and take longer to compile."""
    # On a grid, padding doubles the lines at most. That slows a call by less than compiling does.
    if points == 1 and len(lines) * max(lines) < 2.5 * sum(lines):
        return 1
    # Many products come with many states, whose solves are dense matrix products on every line.
    total = (operations + 16.0 * products**2 * sum(lines)) * points
    return 1 if total < 4e7 else 2 if total < 5e8 else 3 if total < 1e9 or points == 1 else 5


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
    return (count <= FEW_TONES or not on_grid) and free_pairs <= max(3e5, 2 * own_pairs)


def padded_top(top: int) -> int:
    """The size of grid that serves harmonics up to `top`; round numbers are hardly padded."""
    decade = 10 ** max(len(str(top)) - 3, 0)
    sizes = (16, 32, 48, 64, 80, *(int(x * n) for n in (decade, 10 * decade) for x in _GRIDS))
    return next(size for size in sizes if size >= top)


def sums_at_once(pairs: int, length: int, accelerator: bool) -> bool:
    """Whether padding every row to the longest costs less than loops would, to compile or run."""
    return pairs * length <= 1e7 if accelerator else length <= 16 and pairs * length <= 1e4


def is_short_row(length: int) -> bool:
    """Whether a CPU multiplies a row of `length` numbers sooner than it starts a kernel."""
    return length <= 4096


def step_overhead(short: bool) -> float:
    """Starting a step of a CPU's loop; those over `short` rows are compiled into one kernel."""
    return 25.0 if short and IS_KNOWN_XLA else 250.0


def tries_blocks(length: int) -> bool:
    """Whether rows of `length` numbers are too short to fill a CPU's vector lanes themselves."""
    return length <= 12


def blocks_pay(blocks: int, pairs: int) -> bool:
    """Whether so many dense blocks are quicker than the `pairs` in them, fetched one by one."""
    return blocks * BLOCK**2 <= 6 * pairs


def is_worth_a_branch(size: int) -> bool:
    """Whether work on `size` numbers is worth skipping, or shielding from XLA's repeating it."""
    return size > 1e4 and jax.default_backend() == "cpu"  # an accelerator would wait for the host


def solve_chunks(states: int, lines: int, accelerator: bool) -> int:
    """A CPU solves as many lines at once as its cache holds, an accelerator as its memory does."""
    return math.ceil(states**2 * lines / 2**25 if accelerator else states * lines / 11_000)
