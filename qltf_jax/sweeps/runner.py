"""Run a kernel over chunks of points, on every device of every process."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qltf_jax.core.compiling import settings
from qltf_jax.core.errors import TooLarge
from qltf_jax.sweeps.choices import Work
from qltf_jax.sweeps.kernels import Batch, Kernel

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("points")
_CACHE = 6e6  # bytes; what a batch should keep to on a CPU
_CHUNK_OPERATIONS = 5e7  # a few hundredths of a second on one core
_MOST_LANES = 512
_FEW_ROUNDS = 8


@lru_cache(maxsize=32)
def compiled(kernel: Kernel, lanes: int, mesh: Mesh) -> Any:
    """The kernel over a chunk, whose results start with the axes (batches, lanes).

    Each device takes its share of the points, `lanes` at a time. Every process gets all results.
    """

    def chunk(shared: Any, points: Any) -> Batch:
        shared = kernel.prepare(shared)
        batches = jax.tree.map(lambda x: x.reshape(-1, lanes, *x.shape[1:]), points)
        return lax.map(lambda batch: kernel(shared, batch), batches)

    options = settings("serial") if mesh.devices.flat[0].platform == "cpu" else None
    if mesh.size == 1:
        return jax.jit(chunk, compiler_options=options)
    sharded = jax.shard_map(
        chunk, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    placed = NamedSharding(mesh, _WHOLE if mesh.is_multi_process else _SPLIT)
    return jax.jit(sharded, out_shardings=placed, compiler_options=options)


def _threads(devices: Sequence[Any]) -> int:
    """JAX shows all cores as one device, and XLA keeps only one of them busy on small arrays."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Evaluates `size` points at a time, always with the same shapes, within `memory` bytes.

    `output` is the size of one point's results. `size` is chosen if it is None.
    """

    def __init__(
        self,
        work: Work,
        count: int,
        output: int,
        memory: float,
        size: int | None,
        devices: Sequence[Any],
    ) -> None:
        if work.workspace + 2 * output > memory:
            remedy = "Raise memory=, or lower the order."
            raise TooLarge(
                "too many bytes for one point", work.workspace + 2 * output, memory, remedy
            )
        on_cpu = devices[0].platform == "cpu"
        self.mesh = Mesh(np.array(devices), ("points",))
        self.threads = max(1, min(_threads(devices), int(memory / (work.workspace + 2 * output))))
        share = memory / (self.threads * len(devices))  # half to work in, half for results
        room = min(share / 2, _CACHE) if on_cpu else share / 2
        each = math.ceil(min(size or count, count) / len(devices))
        lanes = min(room / work.workspace, _MOST_LANES if on_cpu else math.inf, each)
        lanes = 1 << max(int(lanes), 1).bit_length() - 1
        if size is None:
            seconds = 1 if on_cpu else 100  # an accelerator needs more work to be kept busy
            most = max(int(seconds * _CHUNK_OPERATIONS / work.operations), 1)
            # A short sweep is cut evenly, so that no thread idles through the last round.
            rounds = max(round(each / most / self.threads), 1)
            even = most / 2 < each < _FEW_ROUNDS * self.threads * most
            each = math.ceil(each / rounds / self.threads) if even else min(each, most)
        each = min(each, int(share / 4 / output))
        self.size = max(1, math.ceil(each / lanes)) * lanes * len(devices)
        self.function = compiled(work.kernel, lanes, self.mesh)
        self.shared = self._place(work.shared, _WHOLE)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, spec)

        def place(x: Any) -> Any:
            x = np.asarray(x)
            return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

        return jax.tree.map(place, tree)

    def __call__(self, points: Any) -> Batch:
        """One chunk, in NumPy; `points` may be fewer than `size`."""

        def fill(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, self.size - len(x))] + [(0, 0)] * (x.ndim - 1), mode="edge")

        return jax.device_get(
            self.function(self.shared, self._place(jax.tree.map(fill, points), _SPLIT))
        )

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`function` of each item in turn, with as many in progress as there are threads."""
        if self.threads == 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            running: deque[Future] = deque()
            for item in items:
                running.append(pool.submit(function, item))
                if len(running) > self.threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
