"""Gather the chunks of a sweep into whole arrays, with a verdict on each point."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from threading import Lock
from typing import Any

import jax
import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.linear.base import Stability
from qltf_jax.planning.batches import RETRIED_SHARE
from qltf_jax.sweeps.checkpoint import Checkpoint, Chunk
from qltf_jax.sweeps.data import FINE, UNSTABLE
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.program import LINEAR, Batch, Program, Values, Work
from qltf_jax.sweeps.runner import Machines, Runner, waits_for_threads
from qltf_jax.volterra.verdicts import ACCEPTED, lost_message

_ALIASED = "lines of one order meet by aliasing (use qltf at that base frequency)"


def _bytes(shapes: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


@jax.jit(static_argnums=0)
def _one_batch(program: Program, shared: Any, points: Values) -> Batch:
    return program(program.prepare(shared), points)


@lru_cache(maxsize=32)
def _waits(traced: Any) -> bool:
    return waits_for_threads(traced.jaxpr)


def one_batch(work: Work, points: Points) -> Batch:
    """The shapes of the results for one point."""
    return _one_batch.eval_shape(work.program, work.shared, points.values(np.zeros(1, int)))


class Collector:
    """The results of `work` at all `points`."""

    def __init__(self, work: Work, points: Points, machines: Machines) -> None:
        shapes = one_batch(work, points)
        self.work, self.points, self.machines = work, points, machines
        self.point_bytes = _bytes(shapes._replace(common={}))
        own = {name: x for name, x in shapes.arrays.items() if name != LINEAR}
        if (size := points.count * (_bytes(own) + 3)) > machines.free * 0.75:
            remedy = "Take fewer points, or keep less with orders=, lines= or reduce=."
            raise TooLarge("too many bytes in the result", size, machines.free * 0.75, remedy)
        self.arrays = {k: np.empty((points.count, *x.shape[1:]), x.dtype) for k, x in own.items()}
        self.common = {
            k: np.empty(x.shape, x.dtype) for k, x in shapes.common.items() if k != LINEAR
        }
        self.reasons = ("fine", "the linear part is unstable", _ALIASED, *shapes.failures)
        self.failures = range(UNSTABLE + 1, len(self.reasons))  # the statuses without a result
        self.reasons += tuple(shapes.cautions)
        self.status = np.zeros(points.count, np.int16)
        self.done = np.zeros(points.count, bool)
        self._lost: list[np.ndarray] = []  # by chunk: points, worst share, its order, error reached
        self._undecided: dict[str, int] = {}
        self._stability: Stability | None = None  # where all points have one linear part
        self._passes: list[tuple[Work, Runner]] = []
        self._lock = Lock()

    def resume(self, chunks: Iterable[Chunk]) -> None:
        """Take in what earlier runs finished. A verdict that no longer exists is made again."""
        for chunk in chunks:
            known = [x in self.reasons and self.reasons.index(x) for x in chunk["#reasons"]]
            status = np.array([-1 if x is False else x for x in known] + [-1])[chunk["#status"]]
            rows = status >= 0
            if rows.any():
                kept = {name: chunk[name][rows] for name in (*self.arrays, "#numbers")}
                self._add(chunk | kept | {"#status": status[rows]})

    def check_agreement(self, state: str) -> None:
        from jax.experimental.multihost_utils import process_allgather

        digest = hashlib.sha256(state.encode() + self.done.tobytes()).digest()
        digests = process_allgather(np.frombuffer(digest, np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(
                "the processes disagree: each must call sweep with the same arguments, and see "
                "the same files at path"
            )

    def _pending(self, size: int) -> Iterator[np.ndarray]:
        for start in range(0, len(self.done), size):
            if len(numbers := start + np.flatnonzero(~self.done[start : start + size])):
                yield numbers

    def fill(self, size: int | None, checkpoint: Checkpoint | None, progress: bool) -> None:
        """Compute the points that are not done, about `size` at a time."""
        from tqdm import tqdm

        work, count = self.work, self.points.count
        traced = _one_batch.trace(work.program, work.shared, self.points.values(np.zeros(1, int)))
        runner = Runner(work, count, self.point_bytes, self.machines, size, _waits(traced.jaxpr))
        self._passes = [(self.work, runner)]

        def compute(numbers: np.ndarray) -> int:
            chunk = self._chunk(numbers, self._compute(numbers))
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

    def _pass(self, depth: int) -> tuple[Work, Runner]:
        with self._lock:
            if depth == len(self._passes):
                harder, size = self._passes[-1][0].harder, self._passes[0][1].size
                assert harder is not None
                work, size = harder(), math.ceil(size * RETRIED_SHARE)
                size = len(self.machines.devices) if work.is_uneven else size
                runner = Runner(work, size, self.point_bytes, self.machines, size)
                self._passes.append((work, runner))
        return self._passes[depth]

    def _compute(self, numbers: np.ndarray, depth: int = 0, start: Any = None) -> Batch:
        """The numbered points. Those that ask for it are done again, with more effort."""
        work, runner = self._pass(depth)
        batch = runner(self.points.values(numbers)._replace(start=start))
        if work.harder is None or batch.retry is None or not batch.retry.any():
            return batch
        rows, size = np.flatnonzero(batch.retry), self._pass(depth + 1)[1].size
        merged = jax.tree.map(np.array, batch._replace(common={}, start=None))
        for part in np.split(rows, range(size, len(rows), size)):
            better = self._compute(numbers[part], depth + 1, _rows(batch.start, part))
            leaves = map(jax.tree.leaves, (merged, better._replace(common={}, start=None)))
            for whole, values in zip(*leaves, strict=True):
                whole[part] = values
        return merged._replace(common=better.common)

    def _judge(self, batch: Batch, rows: np.ndarray) -> Stability | None:
        """The stability of the linear part at `rows`, if there is one."""
        if LINEAR in batch.arrays:
            return _rows(batch.arrays[LINEAR], rows).stability()
        linear = batch.common.get(LINEAR, self.work.linear)
        if self._stability is None and linear is not None:
            self._stability = linear.stability()
        return self._stability

    def _chunk(self, numbers: np.ndarray, batch: Batch) -> Chunk:
        status = np.where(self.points.is_aliased(numbers), self.reasons.index(_ALIASED), FINE)
        for message, applies in reversed(batch.failures.items()):
            status[applies] = self.reasons.index(message)
        solved, chunk = status == FINE, {}
        for message, applies in reversed(batch.cautions.items()):
            status[solved & applies] = self.reasons.index(message)
        if solved.any() and (stability := self._judge(batch, solved)):
            status[solved] = np.where(stability.unstable, UNSTABLE, status[solved])
            if count := np.broadcast_to(stability.undecided, solved.sum()).sum():
                chunk["#undecided"] = np.array([stability.reason, count])
        if batch.lost is not None and (rows := solved & (batch.lost.share > ACCEPTED)).any():
            share, order, reached = (x[rows] for x in batch.lost)
            chunk["#lost"] = np.array(
                [len(share), share.max(), order[share.argmax()], reached.max()]
            )
        chunk |= {k: x for k, x in (batch.arrays | batch.common).items() if k != LINEAR}
        return chunk | {"#numbers": numbers, "#status": status, "#reasons": np.array(self.reasons)}

    def _add(self, chunk: Chunk) -> None:
        numbers, status = chunk["#numbers"], chunk["#status"]
        failed = numbers[(status >= self.failures.start) & (status < self.failures.stop)]
        whole = numbers[-1] - numbers[0] == len(numbers) - 1
        place = slice(numbers[0], numbers[-1] + 1) if whole else numbers
        for name, array in self.arrays.items():
            array[place] = chunk[name]
            array[failed] = np.nan if array.dtype.kind in "fc" else 0
        for name, array in self.common.items():
            array[...] = chunk[name]
        self.status[place], self.done[place] = status, True
        with self._lock:
            if "#lost" in chunk:
                self._lost.append(chunk["#lost"])
            if "#undecided" in chunk:
                reason, count = chunk["#undecided"].tolist()
                self._undecided[reason] = self._undecided.get(reason, 0) + int(count)

    def shaped(self) -> dict[str, np.ndarray]:
        shape = self.points.shape
        return {k: x.reshape(*shape, *x.shape[1:]) for k, x in self.arrays.items()} | self.common

    def notes(self, tolerance: float) -> tuple[str, ...]:
        """The warnings that `status` does not give."""
        total = f"of the {self.points.count} points"
        notes = [
            f"at {count} {total} the linear part may or may not be stable: {reason}"
            for reason, count in self._undecided.items()
        ]
        if self._lost:
            count, share, order, reached = np.array(self._lost).T
            worst = share.max(), int(order[share.argmax()]), reached.max() or np.inf
            notes.append(f"at {count.sum():.0f} {total}, up to {lost_message(*worst, tolerance)}")
        return tuple(notes)
