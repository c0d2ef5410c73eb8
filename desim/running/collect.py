"""Blocks of results, in any order, put together as Samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import IdenticalRunsWarning, SimulationError, warn
from desim.core.samples import Failure, Samples
from desim.running.tasks import Block, Job


def collect(
    jobs: Sequence[Job],
    blocks: Sequence[Block],
    *,
    single: bool,
    seed: int,
    common: bool,
) -> Samples:
    """Join the blocks of ``jobs``, of which there is one for each model."""
    blocks = sorted(blocks, key=lambda block: (block.index, block.start))
    start, shape = jobs[0].start, (len(jobs), max(job.n for job in jobs))
    tables: dict[str, Any] = {}
    paths: dict[str, list[tuple[int, int, Any]]] = {}
    failures = []
    for block in blocks:
        first, job = block.start - start, jobs[block.index]
        for name, values in block.outputs.items():
            is_path = isinstance(values, list)
            if name not in tables:
                tables[name] = None if is_path else np.full(shape, np.nan)
            if is_path != (tables[name] is None):
                raise SimulationError(
                    f"output {name!r} is a number in some runs, a path in others"
                )
            if is_path:
                paths.setdefault(name, []).extend(
                    (job.index, first + j, p)
                    for j, p in enumerate(values)
                    if p is not None
                )
            else:
                tables[name][job.index, first : first + block.n] = values
        failures += [
            Failure(job.index, job.model, replication, job.seed, error)
            for replication, error in block.errors.items()
        ]
    lengths = {name: np.zeros(shape, dtype=np.int64) for name in paths}
    for name, found in paths.items():
        tables[name] = np.full((*shape, max(len(p) for *_, p in found)), np.nan)
        for i, j, path in found:
            tables[name][i, j, : len(path)], lengths[name][i, j] = path, len(path)
    _warn_of_identical_runs(jobs, tables)
    engines = {"compiled" if job.compiled else "simpy" for job in jobs}
    return Samples(
        jobs[0].model if single else [job.model for job in jobs],
        {name: table[0] if single else table for name, table in tables.items()},
        seed=seed,
        common=common,
        counts=[job.n for job in jobs],
        lengths=lengths,
        failures=failures,
        start=start,
        engine=engines.pop() if len(engines) == 1 else "mixed",
    )


def _warn_of_identical_runs(jobs: Sequence[Job], tables: dict[str, Any]) -> None:
    suspects = [job for job in jobs if job.n > 1 and job.model._may_reseed()]
    rows = [
        table[job.index, : job.n] for job in suspects[:20] for table in tables.values()
    ]
    if not rows or not all(
        ((r == r[0]) | np.isnan(r) & np.isnan(r[0])).all() for r in rows
    ):
        return
    # A few whole numbers can be equal by chance.
    if suspects[0].n >= 5 or any((row % 1 > 0).any() for row in rows):
        warn(
            "all replications are identical, so the interval says nothing of chance. "
            "If the model is random, it sets its own seed: let it take a seed argument "
            "(see seed_argument in desim.wrap), or remove the call that seeds it",
            IdenticalRunsWarning,
        )
