"""A batch of replications, and how one process runs it."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import simpy

from desim.core.global_state import seeded_globals
from desim.core.model import Model
from desim.core.outputs import as_outputs
from desim.core.streams import Streams, replication_keys
from desim.running.isolation import GeneratorSearch, isolated
from desim.running.used_files import UsedFiles, watching_files


class Job(NamedTuple):
    """Replications ``start`` to ``start + n - 1`` of the model at ``position``."""

    position: int
    model: Model
    seed: int
    start: int
    n: int
    compiled: bool
    watch_files: bool = False

    def part(self, skip: int, n: int) -> Job:
        """The ``n`` replications after the first ``skip``."""
        return self._replace(start=self.start + skip, n=n)


@dataclasses.dataclass(slots=True)
class Block:
    """A job's results. An output is an array of numbers, or a list of paths.

    ``files`` has the digest of each file that its batch read, if those were watched.
    """

    position: int
    start: int
    n: int
    outputs: dict[str, Any]
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    ignored_streams: bool = False
    files: dict[str, str] = dataclasses.field(default_factory=dict)

    def run(self, index: int) -> dict[str, Any]:
        """The outputs of one of its runs."""
        return {k: v[index] for k, v in self.outputs.items() if v[index] is not None}

    def part(self, skip: int, n: int) -> Block:
        """The ``n`` replications after the first ``skip``."""
        start = self.start + skip
        return dataclasses.replace(
            self,
            start=start,
            n=n,
            outputs={k: values[skip : skip + n] for k, values in self.outputs.items()},
            errors={r: e for r, e in self.errors.items() if start <= r < start + n},
        )


@dataclasses.dataclass
class BatchResult:
    """What a batch gave before it ended, and the error that ended it early, if any.

    ``failed`` is the position of the model that raised, and the replication.
    """

    blocks: list[Block] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    error: BaseException | None = None
    failed: tuple[int, int] = (0, 0)


class Runner:
    """Runs batches whose jobs share one engine and, if compiled, one class."""

    def __init__(self, record_errors: bool) -> None:
        self.record_errors = record_errors
        self._search = GeneratorSearch()

    def __call__(self, jobs: Sequence[Job]) -> BatchResult:
        outcome, began = BatchResult(), time.perf_counter()
        watch = jobs[0].watch_files and not jobs[0].compiled
        with watching_files() if watch else contextlib.nullcontext(UsedFiles()) as used:
            try:
                if jobs[0].compiled:
                    self._compiled(jobs, outcome)
                else:
                    with seeded_globals(0):
                        for job in jobs:
                            self._on_simpy(job, outcome)
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                outcome.error = error
        files = used.inputs
        for block in outcome.blocks:
            block.files = files
        outcome.seconds = time.perf_counter() - began
        return outcome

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
        streams = Streams(job.seed)
        with isolated(job.model, self._search(job.model)) as ready:

            def run(replication: int) -> dict[str, Any]:
                nonlocal streams
                streams = Streams(job.seed, replication)
                return as_outputs(ready(streams).run(simpy.Environment(), streams))

            self._each(job, run, outcome)
            outcome.blocks[-1].ignored_streams = not streams.used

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


def why_simpy(model: Model) -> str | None:
    """Why a model must run on SimPy, or None if its compiled form can run."""
    if reason := model._why_not_compiled():
        return reason
    # A subclass may behave unlike the compiled form that it inherits.
    kind = type(model)
    owner = next(base for base in kind.__mro__ if "_run_compiled" in vars(base))
    for subclass in kind.__mro__[: kind.__mro__.index(owner)]:
        for name in vars(subclass):
            harmless = name == "as_graph" or name.startswith("__")
            if not harmless and inspect.isfunction(getattr(owner, name, None)):
                return f"{kind.__name__} overrides {name}()"
    return None


def error_text(error: BaseException) -> str:
    """An exception's class and message."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")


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
