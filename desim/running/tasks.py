"""A batch of replications, and how one process runs it."""

from __future__ import annotations

import dataclasses
import traceback
from collections.abc import Sequence
from typing import Any

import numpy as np
import simpy

from desim.core.errors import SimulationError
from desim.core.model import Model
from desim.core.outputs import as_outputs
from desim.core.samples import Failure
from desim.core.streams import Streams, replication_keys


@dataclasses.dataclass(frozen=True)
class Job:
    """Replications ``start`` to ``start + n - 1`` of the model at ``index``."""

    index: int
    model: Model
    seed: int
    start: int
    n: int
    compiled: bool

    def part(self, skip: int, n: int) -> Job:
        """The ``n`` replications after the first ``skip``."""
        return dataclasses.replace(self, start=self.start + skip, n=n)


@dataclasses.dataclass
class Block:
    """A job's results. An output is an array of numbers, or a list of paths."""

    index: int
    start: int
    n: int
    outputs: dict[str, Any]
    errors: dict[int, str] = dataclasses.field(default_factory=dict)


def run_jobs(jobs: Sequence[Job], record_errors: bool) -> list[Block]:
    """Run jobs that share one engine and, if compiled, one class of model."""
    if jobs[0].compiled:
        try:
            return _run_compiled(jobs)
        except Exception:  # run them one at a time, to learn which replication failed
            pass
    return [_run_each(job, record_errors) for job in jobs]


def _run_compiled(jobs: Sequence[Job]) -> list[Block]:
    ranges = {(job.seed, job.start, job.n) for job in jobs}
    keys = {span: replication_keys(*span) for span in ranges}
    results = type(jobs[0].model)._run_compiled(
        [job.model for job in jobs], [keys[job.seed, job.start, job.n] for job in jobs]
    )
    return [
        Block(job.index, job.start, job.n, dict(outputs))
        for job, outputs in zip(jobs, results, strict=True)
    ]


def _run_each(job: Job, record_errors: bool) -> Block:
    block = Block(job.index, job.start, job.n, {})
    for offset in range(job.n):
        replication = job.start + offset
        try:
            if job.compiled:
                (one,) = _run_compiled([job.part(offset, 1)])
                outputs = {name: values[0] for name, values in one.outputs.items()}
            else:
                streams = Streams(job.seed, replication)
                outputs = as_outputs(job.model.run(simpy.Environment(), streams))
            _keep(block, offset, outputs)
        except (Exception, SystemExit) as error:
            text = traceback.format_exception_only(error)[-1].strip()
            if not record_errors:
                failure = Failure(job.index, job.model, replication, job.seed, text)
                raise SimulationError(str(failure)) from error
            block.errors[replication] = text
    return block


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
