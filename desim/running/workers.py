"""Deciding where replications run, and running them there."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import time
from collections.abc import Iterator, Sequence

from desim.running.tasks import Block, Job, run_jobs

BATCH_SECONDS = 0.2  # long enough to hide the cost of dispatch
PROCESSES_PAY_SECONDS = 4.0  # less work than this ends before new processes help
THREADS_PAY_SECONDS = 0.02

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")


class Batches:
    """Cuts jobs into batches, sized by how long runs have taken so far."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.waiting = collections.deque(jobs)
        self.left = sum(job.n for job in jobs)
        self.size, self.seconds_a_run = 1, 0.0

    def take(self, shares: int = 1) -> list[Job]:
        """The next batch, of at most one in ``shares`` of what is left."""
        room = min(self.size, -(-self.left // shares))
        batch: list[Job] = []
        while self.waiting and room:
            job = self.waiting.popleft()
            if job.n > room:
                self.waiting.appendleft(job.part(room, job.n - room))
                job = job.part(0, room)
            batch.append(job)
            room, self.left = room - job.n, self.left - job.n
        return batch

    def note(self, blocks: Sequence[Block], seconds: float) -> None:
        """Learn from a finished batch."""
        runs = sum(block.n for block in blocks)
        self.seconds_a_run = max(seconds, 1e-9) / runs
        self.size = max(1, min(32 * runs, int(BATCH_SECONDS / self.seconds_a_run)))


def run_all(
    jobs: Sequence[Job],
    *,
    workers: int | None,
    executor: futures.Executor | None,
    record_errors: bool,
) -> Iterator[list[Block]]:
    """Run jobs of one engine and class, yielding results as they come."""
    batches, compiled = Batches(jobs), jobs[0].compiled
    worth = THREADS_PAY_SECONDS if compiled else PROCESSES_PAY_SECONDS
    done = 0
    while batches.left and executor is None and (workers is None or workers == 1):
        # The first batch is not a fair sample: it pays for imports and compilation.
        if (
            workers is None
            and done > 1
            and batches.left * batches.seconds_a_run > worth
        ):
            from joblib import cpu_count

            workers = cpu_count()
            continue
        blocks, seconds = _timed(batches.take(), record_errors)
        batches.note(blocks, seconds)
        done += 1
        yield blocks
    if not batches.left:
        return
    width = workers or 8
    if executor is None and compiled:
        with futures.ThreadPoolExecutor(width) as threads:
            yield from _spread(batches, threads, width, record_errors)
    else:
        yield from _spread(batches, executor or _processes(width), width, record_errors)


def _spread(
    batches: Batches, executor: futures.Executor, width: int, record_errors: bool
) -> Iterator[list[Block]]:
    running: set[futures.Future[tuple[list[Block], float]]] = set()
    try:
        while batches.left or running:
            while batches.left and len(running) < 2 * width:
                running.add(
                    executor.submit(_timed, batches.take(2 * width), record_errors)
                )
            finished, running = futures.wait(
                running, return_when=futures.FIRST_COMPLETED
            )
            for future in finished:
                blocks, seconds = future.result()
                batches.note(blocks, seconds)
                yield blocks
    finally:
        for future in running:
            future.cancel()


def _timed(jobs: Sequence[Job], record_errors: bool) -> tuple[list[Block], float]:
    began = time.perf_counter()
    return run_jobs(jobs, record_errors), time.perf_counter() - began


def _processes(workers: int) -> futures.Executor:
    # loky sends lambdas and notebook classes by value, and never reruns __main__.
    from joblib.externals.loky import get_reusable_executor

    limits = {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
    return get_reusable_executor(workers, timeout=120, env=limits)
