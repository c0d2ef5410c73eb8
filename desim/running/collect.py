"""Blocks of results, in any order, put together as Samples."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError, unknown_name
from desim.core.estimation.input_uncertainty import SHARE_OF_DATA, keep_shares
from desim.core.samples import PATIENCE, Failure, Samples
from desim.running.tasks import Block, Job


class Collector:
    """Gathers the runs of ``jobs``, of which there is one for each model.

    Each ``expected`` output must be in one of the first runs of some model.
    """

    def __init__(self, jobs: Sequence[Job], expected: Sequence[str] = ()) -> None:
        self.jobs, self.expected, self.start = jobs, expected, jobs[0].start
        self._shape = len(jobs), max(job.n for job in jobs)
        self._tables: dict[str, Any] = {}  # an output's numbers, or its paths by run
        self._shares: Any = None
        self._first_seen: dict[str, tuple[int, int, int]] = {}
        self._spans: list[list[tuple[int, int]]] = [[] for _ in jobs]
        self._failures: list[Failure] = []
        self._early_runs_left = sum(min(job.n, PATIENCE) for job in jobs)

    def add(self, blocks: Iterable[Block]) -> None:
        """Take in results."""
        for block in blocks:
            row, first = block.position, block.start - self.start
            for order, (name, values) in enumerate(block.outputs.items()):
                table = self._table(name, isinstance(values, list), (row, first, order))
                if isinstance(table, dict):
                    paths = enumerate(values, first)
                    table.update(((row, j), p) for j, p in paths if p is not None)
                else:
                    table[row, first : first + block.n] = values
            self._spans[row].append((first, block.n))
            job = self.jobs[row]
            for replication, error in block.errors.items():
                self._failures.append(
                    Failure(row, job.model, replication, job.seed, error)
                )
            self._early_runs_left -= max(0, min(block.n, PATIENCE - first))
        if self._tables and not self._early_runs_left:
            self._check_names()

    def missing(self) -> list[Job]:
        """The runs that are not in yet."""
        gaps = []
        for job, spans in zip(self.jobs, self._spans, strict=True):
            reached = 0
            for first, n in [*sorted(spans), (job.n, 0)]:
                if first > reached:
                    gaps.append(job.part(reached, first - reached))
                reached = first + n
        return gaps

    def samples(self, *, single: bool, seed: int, common: bool) -> Samples:
        """All the runs."""
        return self._samples([job.n for job in self.jobs], single, seed, common)

    def partial(self, *, single: bool, seed: int, common: bool) -> Samples | None:
        """Each model's runs up to the first that is missing; None if there are none."""
        counts = [job.n for job in self.jobs]
        for gap in reversed(self.missing()):
            counts[gap.position] = gap.start - self.start
        for table in self._tables.values():
            if not isinstance(table, dict):
                table[np.arange(self._shape[1]) >= np.c_[counts]] = np.nan
        return self._samples(counts, single, seed, common) if any(counts) else None

    def _table(self, name: str, is_path: bool, place: tuple[int, int, int]) -> Any:
        if name == SHARE_OF_DATA:
            if self._shares is None:
                self._shares = np.full(self._shape, np.nan)
            return self._shares
        if name not in self._tables:
            self._tables[name] = {} if is_path else np.full(self._shape, np.nan)
            self._first_seen[name] = place
        elif place < self._first_seen[name]:
            self._first_seen[name] = place
        if is_path != isinstance(self._tables[name], dict):
            raise SimulationError(
                f"output {name!r} is a number in some runs, a path in others"
            )
        return self._tables[name]

    def _check_names(self) -> None:
        for name in self.expected:
            if name not in self._tables:
                error = unknown_name("output", name, self._tables)
                error.add_note("If few runs have it, return NaN in the others.")
                raise error

    def _samples(
        self, counts: list[int], single: bool, seed: int, common: bool
    ) -> Samples:
        tables, lengths, shape = {}, {}, (len(counts), max(counts))
        for name in sorted(self._tables, key=self._first_seen.__getitem__):
            table = self._tables[name]
            if isinstance(table, dict):
                paths = {at: p for at, p in table.items() if at[1] < counts[at[0]]}
                table, lengths[name] = _padded(paths, shape)
            tables[name] = table[:, : shape[1]]
        failures = [
            failure
            for failure in self._failures
            if failure.replication - self.start < counts[failure.index]
        ]
        if self._shares is not None:
            keep_shares([job.model for job in self.jobs], self._shares)
        engines = {"compiled" if job.compiled else "simpy" for job in self.jobs}
        samples = Samples(
            [job.model for job in self.jobs],
            tables,
            seed=seed,
            common=common,
            counts=counts,
            lengths=lengths,
            failures=sorted(failures, key=lambda f: (f.index, f.replication)),
            start=self.start,
            engine=engines.pop() if len(engines) == 1 else "mixed",
        )
        samples.single = single  # Samples would copy the tables of a single model
        return samples


def _padded(paths: dict[tuple[int, int], Any], shape: tuple[int, int]) -> Any:
    lengths = np.zeros(shape, dtype=np.int64)
    table = np.full((*shape, max(map(len, paths.values()), default=0)), np.nan)
    for (i, j), path in paths.items():
        table[i, j, : len(path)], lengths[i, j] = path, len(path)
    return table, lengths
