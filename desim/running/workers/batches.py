"""Cutting jobs into batches that are long enough to pay for their dispatch."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence

from desim.core.model import Model
from desim.running.tasks import BatchResult, Job

BATCH_SECONDS = 0.2
MAX_BATCH = 1 << 15  # runs; bounds the memory that a batch needs

Batch = list[Job]


class Batches:
    """The work that is left, cut by how long runs have taken so far."""

    def __init__(self, jobs: Sequence[Job], first_size: int = 1) -> None:
        self._waiting = collections.deque(jobs)
        self._again: collections.deque[Batch] = collections.deque()
        self.left = runs_in(jobs)
        self.size, self.seconds_a_run = min(max(1, first_size), MAX_BATCH), 0.0

    def take(self, shares: int = 1) -> Batch:
        """The next batch, of at most one in ``shares`` of what is left."""
        if self._again:
            batch = self._again.popleft()
        else:
            batch = _cut(self._waiting, min(self.size, -(-self.left // shares)))
        self.left -= runs_in(batch)
        return batch

    @property
    def retrying(self) -> bool:
        """Whether the next batch is one that was lost."""
        return bool(self._again)

    def put_back(self, batch: Batch) -> None:
        """Take back a lost batch, in halves, which soon singles out a fatal run."""
        rest = collections.deque(batch)
        first = _cut(rest, -(-runs_in(batch) // 2))
        self._again.extendleft(half for half in (list(rest), first) if half)
        self.left += runs_in(batch)

    def note(self, outcome: BatchResult) -> None:
        """Learn from a finished batch."""
        if runs := sum(block.n for block in outcome.blocks):
            self.seconds_a_run = max(outcome.seconds, 1e-9) / runs
            fitting = int(BATCH_SECONDS / self.seconds_a_run)
            self.size = max(1, min(32 * runs, fitting, MAX_BATCH))


def runs_in(jobs: Sequence[Job]) -> int:
    """The number of replications."""
    return sum(job.n for job in jobs)


def without_models(batch: Batch) -> Batch:
    """A batch that is cheap to send to a worker that has the models."""
    return [job._replace(model=None) for job in batch]  # type: ignore[arg-type]


def with_models(batch: Batch, models: Mapping[int, Model]) -> Batch:
    """Undo ``without_models``."""
    return [job._replace(model=models[job.position]) for job in batch]


def _cut(jobs: collections.deque[Job], room: int) -> Batch:
    batch = []
    while jobs and room:
        job = jobs.popleft()
        if job.n > room:
            jobs.appendleft(job.part(room, job.n - room))
            job = job.part(0, room)
        batch.append(job)
        room -= job.n
    return batch
