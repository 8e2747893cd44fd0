"""Gather the chunks of a sweep into whole arrays, with a verdict on each point."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.sweeps.choices import Work
from qltf_jax.sweeps.kernels import Batch, Kernel
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.result import FINE, UNSTABLE, Sweep
from qltf_jax.sweeps.runner import Runner
from qltf_jax.volterra.lines import ACCEPTED

Chunk = dict[str, np.ndarray]  # the arrays, and "#numbers" and "#status" for the same points
_ALIASED = "lines of one order meet by aliasing (use qltf at that base frequency)"


def _physical_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # not a POSIX system
        return math.inf


def _bytes(shapes: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


@jax.jit(static_argnums=0)
def _one_batch(kernel: Kernel, shared: Any, points: Any) -> Batch:
    return kernel(kernel.prepare(shared), points)


class Collector:
    """The results of `work` at all `points`."""

    def __init__(self, work: Work, points: Points) -> None:
        shapes = _one_batch.eval_shape(work.kernel, work.shared, points.values(np.zeros(1, int)))
        self.points, self.linear, self.point_bytes = points, work.linear, _bytes(shapes)
        # U is the same at all points unless the input is swept.
        plain = work.kernel.reduce is None
        self.common = {name for name, x in shapes.arrays.items() if plain and x.ndim == 1}
        size = points.count * _bytes([x for k, x in shapes.arrays.items() if k not in self.common])
        if size > (limit := _physical_memory() / 2):
            remedy = "Keep less with orders=, lines= or reduce=."
            raise TooLarge("too many bytes in the result", size, limit, remedy)
        self.arrays = {
            name: np.empty(
                x.shape if name in self.common else (points.count, *x.shape[1:]), x.dtype
            )
            for name, x in shapes.arrays.items()
        }
        self.reasons = ("fine", "the linear part is unstable", _ALIASED, *shapes.faults)
        self.status = np.zeros(points.count, np.int16)
        self.done = np.zeros(points.count, bool)

    def resume(self, checkpoint: Any, fingerprint: str | None) -> Sweep | None:
        """Take in what earlier runs finished; returns the whole result if they finished all."""
        finished = None if checkpoint is None else checkpoint.finished()
        if checkpoint is not None and finished is None:
            for chunk in checkpoint.chunks():
                self._add(chunk)
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            state = f"{fingerprint} {finished is None}".encode() + self.done.tobytes()
            digests = process_allgather(np.frombuffer(hashlib.sha256(state).digest(), np.uint8))
            if (digests != digests[0]).any():
                raise ValueError(
                    "the processes disagree: each must call sweep with the same arguments, and "
                    "see the same files at path"
                )
        return finished

    def _pending(self, size: int) -> Iterator[np.ndarray]:
        for start in range(0, len(self.done), size):
            if len(numbers := start + np.flatnonzero(~self.done[start : start + size])):
                yield numbers

    def fill(
        self, runner: Runner, finer: Callable[[], Runner] | None, checkpoint: Any, progress: bool
    ) -> None:
        """Compute the points that are not done. `finer` redoes chunks with many invalid lines."""
        from tqdm import tqdm

        def compute(numbers: np.ndarray) -> int:
            batches = runner(self.points.values(numbers))
            chunk = self._chunk(numbers, batches)
            if finer is not None and batches.invalid is not None:
                invalid = batches.invalid.ravel()[: len(numbers)][chunk["#status"] <= UNSTABLE]
                if (invalid > ACCEPTED).any():
                    chunk = self._chunk(numbers, finer()(self.points.values(numbers)))
            if checkpoint is not None:
                checkpoint.add(int(numbers[0]), chunk)
            self._add(chunk)
            return len(numbers)

        hidden = not progress or jax.process_index() > 0
        with tqdm(
            total=len(self.done), initial=int(self.done.sum()), unit="point", disable=hidden
        ) as bar:
            for count in runner.map(compute, self._pending(runner.size)):
                bar.update(count)

    def _chunk(self, numbers: np.ndarray, batches: Batch) -> Chunk:
        def by_point(x: np.ndarray) -> np.ndarray:
            return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[: len(numbers)]

        status = np.full(len(numbers), FINE)
        status[self.points.is_aliased(numbers)] = self.reasons.index(_ALIASED)
        for message, applies in reversed(batches.faults.items()):
            status[by_point(applies)] = self.reasons.index(message)
        fine, linear = status == FINE, self.linear
        if batches.linear is not None:
            swept = bool(self.points.names)
            linear = jax.tree.map(lambda x: by_point(x)[fine] if swept else x[0], batches.linear)
        if linear is not None and fine.any():
            status[fine] = np.where(linear.stability().unstable, UNSTABLE, FINE)
        arrays = {k: x[0] if k in self.common else by_point(x) for k, x in batches.arrays.items()}
        return arrays | {"#numbers": numbers, "#status": status}

    def _add(self, chunk: Chunk) -> None:
        numbers = chunk["#numbers"]
        failed = numbers[chunk["#status"] > UNSTABLE]
        whole = numbers[-1] - numbers[0] == len(numbers) - 1
        place = slice(numbers[0], numbers[-1] + 1) if whole else numbers
        for name, array in self.arrays.items():
            array[... if name in self.common else place] = chunk[name]
            if name not in self.common:
                array[failed] = np.nan if array.dtype.kind in "fc" else 0
        self.status[place], self.done[place] = chunk["#status"], True

    def shaped(self) -> dict[str, np.ndarray]:
        return {
            name: x if name in self.common else x.reshape(*self.points.shape, *x.shape[1:])
            for name, x in self.arrays.items()
        }
