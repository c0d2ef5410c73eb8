"""Running a batch of replications in this process."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import simpy

from desim.core.estimation.input_uncertainty import SHARE_OF_DATA, watching_fitted_parts
from desim.core.global_state import GLOBAL_STATE, seeded_globals
from desim.core.outputs import as_outputs
from desim.core.streams import Streams, replication_keys
from desim.running.dependencies import namespaces_of
from desim.running.isolation import GeneratorSearch, isolated
from desim.running.repeats import differing, quietly, slow_clock
from desim.running.seed_calls import SeedCall, watching_seeds
from desim.running.tasks import BatchResult, Block, Job, Repeat, error_text
from desim.running.used_files import UsedFiles, watching_files
from desim.running.used_variables import watching_variables


class Runner:
    """Runs batches whose jobs share one engine and, if compiled, one class."""

    def __init__(self, record_errors: bool) -> None:
        self.record_errors = record_errors
        self._search = GeneratorSearch()
        self._first: tuple[Job, dict[str, Any]] | None = None
        self._runs = 0

    def __call__(self, jobs: Sequence[Job]) -> BatchResult:
        outcome, began = BatchResult(), time.perf_counter()
        try:
            if jobs[0].compiled:
                self._compiled(jobs, outcome)
            else:
                self._simpy_batch(jobs, outcome)
            outcome.seconds = time.perf_counter() - began
            if jobs[-1].then_repeat and self._runs > 1:
                outcome.repeat = self._repeat_first()
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            outcome.error, outcome.seconds = error, time.perf_counter() - began
        return outcome

    def _simpy_batch(self, jobs: Sequence[Job], outcome: BatchResult) -> None:
        with contextlib.ExitStack() as stack:
            stack.enter_context(seeded_globals(0))
            if jobs[0].watch_inputs:
                files = stack.enter_context(watching_files())
                variables = stack.enter_context(watching_variables())
                stack.callback(_note_inputs, files, variables, outcome)
            if jobs[0].clock_delay:
                stack.enter_context(slow_clock(jobs[0].clock_delay))
            for job in jobs:
                if job.watch_seeds:
                    with watching_seeds(namespaces_of(job.model)) as seeds:
                        self._on_simpy(job, outcome)
                    outcome.blocks[-1].seeds = seeds
                else:
                    self._on_simpy(job, outcome)
                block = outcome.blocks[-1]
                self._runs += block.n
                if self._first is None and len(block.errors) < block.n:
                    i = next(
                        i for i in range(job.n) if job.start + i not in block.errors
                    )
                    self._first = job.part(i, 1), block.run(i)

    def _repeat_first(self) -> Repeat | None:
        if self._first is None:
            return None
        job, outputs = self._first
        with GLOBAL_STATE, quietly():
            if job.model._may_reseed():  # `wrap` looks after its seeds itself
                block, seeds = _run_once(job), set[SeedCall]()
            else:
                block, seeds = run_watched(job)
        if block.errors:  # it may refuse to overwrite a file of its own, for one
            return None
        return Repeat(job.position, job.start, differing(outputs, block.run(0)), seeds)

    def _compiled(self, jobs: Sequence[Job], outcome: BatchResult) -> None:
        try:
            outcome.blocks = _run_compiled(jobs)
            return
        except Exception:  # run them one at a time, to learn which replication failed
            pass
        for job in jobs:

            def run(replication: int, job: Job = job) -> dict[str, Any]:
                (one,) = _run_compiled([job.part(replication - job.start, 1)])
                return {name: values[0] for name, values in one.outputs.items()}

            self._each(job, run, outcome)

    def _on_simpy(self, job: Job, outcome: BatchResult) -> None:
        outcome.failed = job.position, job.start
        with (
            isolated(job.model, self._search(job.model)) as ready,
            watching_fitted_parts() as shares,
        ):

            def run(replication: int) -> dict[str, Any]:
                streams = Streams(job.seed, replication)
                shares.clear()
                outputs = as_outputs(ready(streams).run(simpy.Environment(), streams))
                if shares:
                    outputs[SHARE_OF_DATA] = sum(share() for share in shares)
                return outputs

            self._each(job, run, outcome)

    def _each(
        self, job: Job, run: Callable[[int], dict[str, Any]], outcome: BatchResult
    ) -> None:
        block, done = Block(job.position, job.start, job.n, {}), 0
        try:
            for replication in range(job.start, job.start + job.n):
                try:
                    _keep(block, done, run(replication))
                except (Exception, SystemExit) as error:
                    if not self.record_errors:
                        outcome.failed = job.position, replication
                        raise
                    block.errors[replication] = error_text(error)
                done += 1
        finally:
            if done:
                outcome.blocks.append(block if done == job.n else block.part(0, done))


def run_watched(
    job: Job, changing: Collection[SeedCall] = ()
) -> tuple[Block, set[SeedCall]]:
    """Make one run here, and record the seeds that it sets; see ``watching_seeds``."""
    with GLOBAL_STATE, watching_seeds(namespaces_of(job.model), changing) as calls:
        return _run_once(job), calls


def _run_once(job: Job) -> Block:
    single = Job(job.position, job.model, job.seed, job.start, 1, compiled=False)
    outcome = Runner(record_errors=True)([single])
    if outcome.error is not None:  # Ctrl-C
        raise outcome.error
    return outcome.blocks[0]


def _note_inputs(
    used: UsedFiles, variables: dict[str, str], outcome: BatchResult
) -> None:
    files, rewrites = used.inputs, bool(used.updated)
    for block in outcome.blocks:
        block.files, block.rewrites_files = files, rewrites
        block.variables = variables


def _run_compiled(jobs: Sequence[Job]) -> list[Block]:
    ranges = {(job.seed, job.start, job.n) for job in jobs}
    keys = {span: replication_keys(*span) for span in ranges}
    results = type(jobs[0].model)._run_compiled(
        [job.model for job in jobs], [keys[job.seed, job.start, job.n] for job in jobs]
    )
    return [
        Block(job.position, job.start, job.n, dict(outputs))
        for job, outputs in zip(jobs, results, strict=True)
    ]


def _keep(block: Block, offset: int, outputs: dict[str, Any]) -> None:
    for name, value in outputs.items():
        is_path = isinstance(value, np.ndarray)
        if name not in block.outputs:
            empty = [None] * block.n if is_path else np.full(block.n, np.nan)
            block.outputs[name] = empty
        if is_path != isinstance(block.outputs[name], list):
            raise TypeError(
                f"output {name!r} is a number in some runs, a path in others"
            )
    for name, value in outputs.items():
        block.outputs[name][offset] = value
