"""Deciding where replications run, and running them there."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import contextlib
import multiprocessing
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NoReturn

from desim.core.errors import SimulationError, warn
from desim.core.global_state import holds_global_state
from desim.core.samples import Failure
from desim.running.repeats import quietly
from desim.running.runner import Runner
from desim.running.tasks import BatchResult, Block, Job, Repeat, error_text
from desim.running.warnings import WorkerWarning
from desim.running.workers.batches import Batch, Batches, runs_in

if TYPE_CHECKING:
    from desim.running.workers.executors import ExecutorPool
    from desim.running.workers.pool import ProcessPool

# Less work than this is over before threads, or new processes, would help.
THREADS_PAY_SECONDS = 0.02
PROCESSES_PAY_SECONDS = 2.0 if sys.platform == "linux" else 5.0
ASKED_FOR_PAY_SECONDS = 0.1 if sys.platform == "linux" else 3.0
CALLS_IN_A_LOOP = 5
MAX_DEATHS = 3  # of workers, on one and the same run
TICK_SECONDS = 0.5


class Timing:
    """What earlier calls have shown about one kind of model."""

    def __init__(self) -> None:
        self.calls, self.seconds_a_run = 0, 1.0


class Dispatch:
    """Runs jobs of one engine and class, and hands blocks to ``deliver`` as they come.

    While it waits for workers it delivers an empty list now and then. With ``check``,
    the process that makes the last run then repeats its first, which gives ``repeat``.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        deliver: Callable[[list[Block]], None],
        timing: Timing,
        *,
        record_errors: bool,
        check: bool = False,
    ) -> None:
        self.jobs, self.deliver, self.timing = jobs, deliver, timing
        self.compiled, self.record_errors = jobs[0].compiled, record_errors
        # A call of compiled code has a fixed cost, which a tiny call should pay once.
        first = int(0.005 / timing.seconds_a_run) if self.compiled else 1
        self.batches = Batches(jobs, first)
        self.check = check and not self.compiled
        self.repeat: Repeat | None = None
        self._run = Runner(record_errors)
        self._deaths: collections.Counter[tuple[int, int]] = collections.Counter()
        self._alone = False  # whether a lost batch has the pool to itself

    def run(self, workers: int | None, executor: futures.Executor | None) -> None:
        """Do all the work, or raise for the first run that fails."""
        self.timing.calls += 1
        # Inside a trace or another run, workers would be unseen, or wait for us.
        if holds_global_state():
            workers, executor = 1, None
        if executor is not None:
            workers = self._on_executor(executor, workers)
        elif workers is None:
            pays = THREADS_PAY_SECONDS if self.compiled else PROCESSES_PAY_SECONDS
            self._here(until_left_exceeds=pays)
        elif self.compiled:
            self._here(until_left_exceeds=THREADS_PAY_SECONDS)
        elif self._is_tiny_call_in_a_loop():
            self._here(until_left_exceeds=ASKED_FOR_PAY_SECONDS)
        if self.batches.left and workers != 1:
            self._on_own_workers(workers)
        self._here()

    def _is_tiny_call_in_a_loop(self) -> bool:
        quick = self.timing.seconds_a_run < 10 * ASKED_FOR_PAY_SECONDS
        return quick and self.timing.calls > CALLS_IN_A_LOOP

    def _take(self, shares: int = 1) -> Batch:
        batch = self.batches.take(shares)
        if self.check and not self.batches.left:
            batch[-1] = batch[-1]._replace(then_repeat=True)
        return batch

    def _here(self, until_left_exceeds: float = float("inf")) -> None:
        done = 0
        while self.batches.left:
            outcome = self._run(self._take())
            self._accept(outcome)
            if outcome.error is not None:
                self._fail(outcome)
            done += 1
            # The first batch is no fair sample: it pays for imports and compilation.
            fair = done > 1 or (outcome.seconds > 1 and not self.compiled)
            left = self.batches.left * self.batches.seconds_a_run
            if fair and left > until_left_exceeds:
                return

    def _on_executor(self, executor: futures.Executor, width: int | None) -> int:
        from desim.running.workers.executors import ExecutorPool

        pool = ExecutorPool(executor, width, self.record_errors)
        try:
            self._spread(pool)
        except futures.BrokenExecutor:
            warn(
                "the executor broke, as it does when one of its workers is killed; "
                "the remaining runs go to workers on this machine",
                WorkerWarning,
            )
            for batch in pool.running:
                self.batches.put_back(batch)
        return max(2, pool.width)  # never here: the cause may be a run that crashes

    def _on_own_workers(self, workers: int | None) -> None:
        from desim.running.workers.executors import ExecutorPool, cannot_send
        from desim.running.workers.pool import ProcessPool

        width = workers or _cores()
        if width == 1:
            return
        if self.compiled:
            with futures.ThreadPoolExecutor(width) as threads:
                self._spread(ExecutorPool(threads, width, self.record_errors))
        elif not multiprocessing.current_process().daemon:  # which may have no children
            try:
                pool = ProcessPool(self.jobs, width, self.record_errors)
            except Exception as error:
                if workers is not None:
                    reason = cannot_send(self.jobs[0].model, error)
                    warn(
                        f"{reason}. These runs are made in this process", WorkerWarning
                    )
                return
            self._spread(pool)

    def _spread(self, pool: ProcessPool | ExecutorPool) -> None:
        # The earliest failure, which is the one that a plain loop would meet.
        first: BatchResult | None = None
        with contextlib.closing(pool):
            while self.batches.left or pool.running:
                if not first:
                    self._submit(pool)
                if first and all(_begins(b) > first.failed for b in pool.running):
                    break
                back = pool.finished(TICK_SECONDS)
                for batch, reply in back:
                    shared = pool.shares_workers
                    outcome = reply.received() if reply else self._lost(batch, shared)
                    self._accept(outcome)
                    if outcome.error and (not first or outcome.failed < first.failed):
                        first = outcome
                for _, reply in back:
                    if reply:
                        reply.replay()
                self.deliver([])
        if first:
            self._fail(first)

    def _submit(self, pool: ProcessPool | ExecutorPool) -> None:
        """Fill the pool. Where batches share workers, a lost one is retried alone."""
        if not pool.running:
            self._alone = False
        while self.batches.left and len(pool.running) < pool.room and not self._alone:
            if pool.shares_workers and self.batches.retrying:
                if pool.running:
                    return
                self._alone = True
            pool.submit(self._take(2 * pool.width))

    def _lost(self, batch: Batch, shares_workers: bool) -> BatchResult:
        """Run a dead worker's batch again, unless it is one run that always kills."""
        run, single = _begins(batch), runs_in(batch) == 1
        self._deaths[run] += single
        # Dask has tried several times already, but beside other batches until now.
        fatal = self._alone if shares_workers else self._deaths[run] >= MAX_DEATHS
        if not (single and fatal):
            self.batches.put_back(batch)
            return BatchResult()
        error = RuntimeError(
            "its worker died each time that it was tried; the run crashes, ends its "
            "process or uses up the memory"
        )
        if self.record_errors:
            return BatchResult([Block(*run, 1, {}, {run[1]: error_text(error)})])
        return BatchResult(error=error, failed=run)

    def _accept(self, outcome: BatchResult) -> None:
        if outcome.seconds and outcome.blocks:
            self.batches.note(outcome)
            self.timing.seconds_a_run = self.batches.seconds_a_run
        self.repeat = outcome.repeat or self.repeat
        self.deliver(outcome.blocks)

    def _fail(self, outcome: BatchResult) -> NoReturn:
        error, (position, replication) = outcome.error, outcome.failed
        if error is None or isinstance(error, KeyboardInterrupt):
            raise error or KeyboardInterrupt
        job = next(job for job in self.jobs if job.position == position)
        failure = Failure(position, job.model, replication, job.seed, error_text(error))
        raise SimulationError(str(failure)) from error


def by_engine(jobs: Iterable[Job]) -> list[list[Job]]:
    """Group jobs as ``Dispatch`` needs them: SimPy's together, compiled ones by class."""
    groups: dict[type | None, list[Job]] = collections.defaultdict(list)
    for job in jobs:
        groups[type(job.model) if job.compiled else None].append(job)
    return list(groups.values())


def run_again(
    jobs: Sequence[Job], workers: int | None, executor: futures.Executor | None = None
) -> list[Block]:
    """One block for each job of one run, without its prints, warnings or errors."""
    blocks: list[Block] = []
    with quietly():
        for group in by_engine(job._replace(position=i) for i, job in enumerate(jobs)):
            dispatch = Dispatch(group, blocks.extend, Timing(), record_errors=True)
            dispatch.run(workers, executor)
    return sorted(blocks, key=lambda block: block.position)


def _begins(batch: Batch) -> tuple[int, int]:
    return batch[0].position, batch[0].start


def _cores() -> int:
    from joblib import cpu_count  # it heeds affinity and a container's limits

    return int(cpu_count())
