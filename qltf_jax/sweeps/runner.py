"""Run a program over chunks of points, on every device of every process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qltf_jax.core.compiling import settings
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.memory import available
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.rounding import float_info
from qltf_jax.planning.batches import Cost, schedule
from qltf_jax.sweeps.program import Batch, Program, Values, Work

_LAPACK = {"lu", "triangular_solve", "cholesky", "qr", "svd", "eig", "eigh", "schur"}
_LAPACK |= {"hessenberg", "geqrf"}
T = TypeVar("T")
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("points")


class Machines(NamedTuple):
    """Where a sweep runs, and the bytes that it may take beside its result."""

    devices: Sequence[jax.Device]
    on_device: float  # on each of them
    on_host: float  # in each process
    free: float  # what the host has left for each process, for the result too
    together: bool  # whether every process takes part

    @classmethod
    def find(cls, devices: Sequence[jax.Device], memory: float, together: bool) -> "Machines":
        """No more than `memory`, nor than is free. All processes come to the same numbers."""
        own = [x for x in devices if x.process_index == jax.process_index()] or [None]
        free = np.array([min(map(available, own)), available()], np.float32)
        if together:
            from platform import node
            from zlib import crc32

            from jax.experimental.multihost_utils import process_allgather

            hosts = process_allgather(np.uint32(crc32(node().encode())))
            neighbours = (hosts[:, None] == hosts).sum(1)
            free = process_allgather(free) / np.c_[np.ones(len(hosts)), neighbours]
            free = free.min(0)
        if devices[0].platform == "cpu":  # its devices share the host's memory
            free[0] = free[1] / np.bincount([x.process_index for x in devices]).max()
        # In powers of two, so that a little more or less free memory compiles nothing new.
        device, host = np.minimum(memory, 2 ** np.floor(np.log2(free / 2 + 1))).tolist()
        return cls(devices, device, host, float(free[1]), together)


@lru_cache(maxsize=32)
def compiled(program: Program, lanes: int, mesh: Mesh) -> Any:
    """The program over a chunk, whose results start with an axis of batches.

    Each device takes its share of the points, `lanes` at a time. Every process gets all results.
    """

    def chunk(shared: Any, points: Values) -> Batch:
        shared = program.prepare(shared)
        batches = jax.tree.map(lambda x: x.reshape(-1, lanes, *x.shape[1:]), points)
        return lax.map(lambda batch: program(shared, batch), batches)

    options = settings("serial") if mesh.devices.flat[0].platform == "cpu" else None
    if mesh.size == 1:
        return jax.jit(chunk, compiler_options=options)
    sharded = jax.shard_map(
        chunk, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    placed = NamedSharding(mesh, _WHOLE if mesh.is_multi_process else _SPLIT)
    return jax.jit(sharded, out_shardings=placed, compiler_options=options)


def waits_for_threads(jaxpr: Jaxpr) -> bool:
    """Whether the jaxpr calls Python, or LAPACK on a batch: these may wait for XLA's threads."""
    return any(
        x.primitive.name in ("pure_callback", "tridiagonal_solve")
        or (x.primitive.name in _LAPACK and getattr(x.invars[0].aval, "ndim", 0) > 2)
        or any(map(waits_for_threads, jaxprs_in_params(x.params)))
        for x in jaxpr.eqns
    )


class Runner:
    """Evaluates `size` points at a time, always with the same shapes.

    `output` is the bytes of one point's results. `size` is chosen if it is None. Work that `waits`
    for XLA's threads must leave some of them idle, or it waits for ever.
    """

    def __init__(
        self,
        work: Work,
        count: int,
        output: int,
        machines: Machines,
        size: int | None,
        waits: bool = False,
    ) -> None:
        cost, devices = Cost(work.operations, work.workspace, output, waits), machines.devices
        if cost.bytes > machines.on_device:
            remedy = "Raise memory= if the machine has more, or lower the order."
            raise TooLarge("too many bytes for one point", cost.bytes, machines.on_device, remedy)
        on_cpu, budgets = devices[0].platform == "cpu", (machines.on_device, machines.on_host)
        lanes, self.size, self.threads = schedule(cost, count, size, len(devices), on_cpu, *budgets)
        self.mesh = Mesh(np.array(devices), ("points",))
        self.function = compiled(work.program, lanes, self.mesh)
        self.shared = self._place(work.shared, _WHOLE)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, spec)

        def place(x: Any) -> Any:
            x = np.asarray(x)
            return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

        return jax.tree.map(place, tree)

    def __call__(self, points: Values) -> Batch:
        """One chunk as a single batch, in NumPy; `points` may be fewer than `size`."""
        count = points.size

        def fill(x: np.ndarray) -> np.ndarray:
            return x if count == self.size else x[np.minimum(np.arange(self.size), count - 1)]

        def by_point(x: np.ndarray) -> np.ndarray:
            return x.reshape(self.size, *x.shape[2:])[:count]

        placed = self._place(jax.tree.map(fill, points), _SPLIT)
        found = jax.device_get(self.function(self.shared, placed))
        common = jax.tree.map(lambda x: x[0], found.common)
        return jax.tree.map(by_point, found._replace(common={}))._replace(common=common)

    def map(self, function: Callable[[np.ndarray], T], chunks: Iterable[np.ndarray]) -> Iterator[T]:
        """`function` of each chunk in turn, with as many in progress as there are threads."""
        if self.threads == 1:
            yield from map(function, chunks)
            return
        double = float_info().bits == 64

        @standard_promotion
        def in_thread(chunk: np.ndarray) -> T:
            with jax.enable_x64(double):  # a thread does not inherit the caller's settings
                return function(chunk)

        with ThreadPoolExecutor(self.threads) as pool:
            running: deque[Future[T]] = deque()
            for chunk in chunks:
                running.append(pool.submit(in_thread, chunk))
                if len(running) > self.threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
