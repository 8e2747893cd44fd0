"""The cost model of a sweep: how many points go into a batch and a chunk, and on which threads."""

import math
import os
from typing import NamedTuple

FEWEST_FOR_POLYNOMIALS = 64  # points; fewer do not repay finding the coefficients
MOST_PRODUCTS = 4000  # of monomials
MOST_POLYNOMIAL_OPERATIONS = 1e11
MOST_BALANCED_LINES = 600  # of the spectrum that harmonic balance may grow to by itself
RETRIED_SHARE = 1 / 8  # the size of a chunk of points that are done again, to that of the first

_CACHE = 12e6  # bytes; what a batch should keep to on a CPU
_MOST_LANES = 512
_CHUNK_OPERATIONS = 5e7  # a few hundredths of a second on one core
_ACCELERATOR = 100  # it needs this much more work to be kept busy
_FEW_ROUNDS = 8


class Cost(NamedTuple):
    """What one point takes."""

    operations: float
    workspace: float  # bytes
    output: float  # bytes
    waits: bool  # for threads of XLA's pool, which is as large as the machine

    @property
    def bytes(self) -> float:
        return self.workspace + 2 * self.output


class Schedule(NamedTuple):
    lanes: int  # points that a device computes together
    size: int  # points in a chunk, over all devices
    threads: int  # chunks in progress


def sum_cost(samples: int, products: int, order: int) -> tuple[float, float]:
    """The operations and the bytes of one sum of orders, with its error, on an FFT grid."""
    size = samples * (products + 1.0)
    return size * (order**2 / 4 + 10 * order + 60), 16 * size * (order + 24)


def balance_cost(unknowns: int, samples: int) -> tuple[float, float]:
    """The same for harmonic balance. Large problems are solved without their matrix."""
    matrix = min(unknowns, 1100.0) ** 2
    return matrix * (unknowns + 50) + 500.0 * samples, 100 * matrix + 2000.0 * samples


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def schedule(
    cost: Cost, count: int, size: int | None, devices: int, on_cpu: bool, device: float, host: float
) -> Schedule:
    """For `count` points, in chunks of about `size` if that is given.

    Each device may use `device` bytes. Each process gets a whole chunk's results, within `host`.
    """
    # JAX shows all cores as one device, and XLA keeps only one of them busy on small arrays.
    cores = _cores() // (1 + cost.waits)
    threads = max(1, min(cores, int(device / cost.bytes))) if on_cpu and devices == 1 else 1
    room = device / threads / 2  # half to work in, half for results and their copy
    each = math.ceil(min(size or count, count) / devices)
    held = max(1, int(min(room, host / threads / devices) / 2 / cost.output))
    lanes = min(room / cost.workspace, each, held)
    if on_cpu:
        lanes = min(lanes, _CACHE / cost.workspace, _MOST_LANES)
    lanes = 1 << max(int(lanes), 1).bit_length() - 1
    if size is None:
        most = max(int((1 if on_cpu else _ACCELERATOR) * _CHUNK_OPERATIONS / cost.operations), 1)
        # A short sweep is cut evenly, so that no thread idles through the last round.
        rounds = max(round(each / most / threads), 1)
        even = most / 2 < each < _FEW_ROUNDS * threads * most
        each = math.ceil(each / rounds / threads) if even else min(each, most)
    return Schedule(lanes, min(math.ceil(each / lanes), held // lanes) * lanes * devices, threads)
