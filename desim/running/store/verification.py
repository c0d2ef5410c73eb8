"""Deciding whether stored runs are still what their model gives, by repeating a few.

A key covers the code and values that can be found in memory. It cannot cover a data
file, an environment variable, or a default that a library keeps in its own way.
"""

from __future__ import annotations

import collections
import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from desim.running.definitions import edited
from desim.running.identity import unrepeatable_outputs
from desim.running.repeats import differing
from desim.running.store.store import Writer, stretches
from desim.running.tasks import Block, Job
from desim.running.used_files import file_digest
from desim.running.used_variables import variable_digest

FEWEST_REPEATS = 3  # that a study may make; a large one may repeat 1 in RUNS_PER_REPEAT
RUNS_PER_REPEAT = 100
MOST_REPEATS_A_CALL = 100

Run = tuple[int, int]  # a model's position, and a replication


class StoredGroup(NamedTuple):
    """Runs that one study made with one model's code. All are used, or none."""

    writer: Writer
    code: str


@dataclasses.dataclass
class RepeatResults:
    """What the repeats of one study have shown so far."""

    runs_asked: int = 0
    repeats: int = 0
    valid: dict[StoredGroup, bool] = dataclasses.field(default_factory=dict)
    # The groups that this study made, which need no check.
    own: set[StoredGroup] = dataclasses.field(default_factory=set)
    any_differed: bool = False
    unrepeatable: set[str] | None = None  # found at the first need
    files: set[tuple[str, str]] = dataclasses.field(default_factory=set)
    variables: set[tuple[str, str]] = dataclasses.field(default_factory=set)

    @property
    def allowance(self) -> int:
        """How many more runs the study may repeat."""
        return max(FEWEST_REPEATS, self.runs_asked // RUNS_PER_REPEAT) - self.repeats


class Verification:
    """Picks the stored runs that one call can use.

    Args:
        jobs: What the call asks for, one job a model.
        stored: The stored runs with those jobs' keys, by their group.
        results: What earlier calls of the same study found. It is added to.
        repeat: Makes single runs, and returns one block for each.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        stored: Iterable[tuple[StoredGroup, Block]],
        results: RepeatResults,
        repeat: Callable[[list[Job]], list[Block]],
    ) -> None:
        self._jobs, self._results, self._repeat = jobs, results, repeat
        self._blocks: dict[StoredGroup, list[Block]] = collections.defaultdict(list)
        for group, block in sorted(stored, key=lambda pair: -pair[0].writer.time):
            self._blocks[group].append(block)
        self._repeated: set[Run] = set()
        self._lost_files: dict[StoredGroup, set[tuple[str, str]]] = {}

    def usable(self) -> list[Block]:
        """Each run once, from the newest group that nothing speaks against."""
        results = self._results
        self._compare_files()
        while results.allowance > 0 and len(self._repeated) < MOST_REPEATS_A_CALL:
            # One run comes first, because that is enough to show most changes.
            room = min(results.allowance, MOST_REPEATS_A_CALL - len(self._repeated))
            if not (runs := self._choose(room if results.repeats else 1)):
                break
            self._compare_runs(runs)
        for group, lost in self._lost_files.items():
            unchecked = group not in results.valid and group not in results.own
            same_inputs = lost <= results.files and self._same_variables(group.writer)
            if (unchecked and results.any_differed) or not same_inputs:
                del self._blocks[group]
        return [block for _, block in self._newest()]

    def _compare_files(self) -> None:
        """Drop groups whose files were edited. A lost file may turn up in a repeat."""
        digests: dict[str, str | None] = {}
        for group in list(self._blocks):
            lost = set()
            for path, digest in group.writer.files:
                if path not in digests:
                    digests[path] = file_digest(path)
                if digests[path] is None:
                    lost.add((os.path.basename(path), digest))
                elif digests[path] != digest:
                    self._results.valid[group] = False
            self._lost_files[group] = lost

    def _same_variables(self, writer: Writer) -> bool:
        """Whether each variable is as it was: where a repeat read it, or else here.

        The workers of a cluster have an environment of their own.
        """
        read = self._results.variables
        names = {name for name, _ in read}
        return all(
            (name, digest) in read if name in names else digest == variable_digest(name)
            for name, digest in writer.variables
        )

    def _newest(self) -> list[tuple[StoredGroup, Block]]:
        wanted: dict[int, np.ndarray] = {}
        parts = []
        for group, blocks in self._blocks.items():
            for block in blocks if self._results.valid.get(group, True) else ():
                job = self._jobs[block.position]
                if job.position not in wanted:
                    wanted[job.position] = np.ones(job.n, dtype=bool)
                flags = wanted[job.position][block.start - job.start :][: block.n]
                parts += [(group, block.part(*part)) for part in stretches(flags)]
                flags[:] = False
        return parts

    def _choose(self, count: int) -> list[Run]:
        """Runs to repeat: of groups not yet checked, then from all over the call."""
        parts = [pair for pair in self._newest() if pair[0] not in self._results.own]
        last: dict[StoredGroup, Run] = {}
        for group, block in parts:
            if group not in self._results.valid:
                run = block.position, block.start + block.n - 1
                last[group] = max(run, last.get(group, run))
        # The oldest is the likeliest to be out of date.
        unchecked = list(last.values())[:: 1 if self._results.repeats else -1]
        runs = [unchecked[i] for i in _spread(len(unchecked), count)]
        blocks = sorted((b for _, b in parts), key=lambda b: (b.position, b.start))
        starts = np.cumsum([0, *(block.n for block in blocks)])
        for i in _spread(int(starts[-1]), count - len(runs)):
            k = int(starts.searchsorted(i, "right")) - 1
            runs.append((blocks[k].position, blocks[k].start + i - int(starts[k])))
        return [run for run in dict.fromkeys(runs) if run not in self._repeated]

    def _compare_runs(self, runs: list[Run]) -> None:
        results = self._results
        self._repeated.update(runs)
        results.repeats += len(runs)
        jobs = [
            self._jobs[i]._replace(start=r, n=1, watch_inputs=True) for i, r in runs
        ]
        for job, now in zip(jobs, self._repeat(jobs), strict=True):
            results.files.update(_by_name(now.files.items()))
            results.variables.update(now.variables.items())
            for group, blocks in self._blocks.items():
                before = _find(blocks, job)
                if before is not None and results.valid.get(group, True):
                    same = not now.errors and self._same_outputs(job, before, now)
                    results.any_differed |= not same
                    results.valid[group] = same and _same_files(group.writer, now)

    def _same_outputs(self, job: Job, before: Block, now: Block) -> bool:
        """Whether two runs agree, apart from outputs that never do, such as timings."""
        results, old, new = self._results, before.run(0), now.run(0)
        names = set(differing(old, new))
        if names and names == {*old, *new}:
            return False
        if names and results.unrepeatable is None and results.allowance >= 2:
            results.repeats += 2
            results.unrepeatable = unrepeatable_outputs(job)
        return names <= (results.unrepeatable or set())


def _same_files(writer: Writer, now: Block) -> bool:
    """Whether the files that a repeat read are those that the stored runs read."""
    recorded = _by_name(writer.files)
    if edited(recorded, _by_name(now.files.items())):
        return False
    # With no digest, as when the model had kept the file's content, its date must do.
    names = {name for name, _ in recorded}
    unknown = [path for path in now.files if os.path.basename(path) not in names]
    return all(os.path.getmtime(p) <= writer.time for p in unknown if os.path.exists(p))


def _by_name(files: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(os.path.basename(path), digest) for path, digest in files]


def _find(blocks: Iterable[Block], job: Job) -> Block | None:
    for block in blocks:
        if block.position == job.position and 0 <= job.start - block.start < block.n:
            return block.part(job.start - block.start, 1)
    return None


def _spread(size: int, count: int) -> list[int]:
    """At most ``count`` evenly spaced indices below ``size``.

    >>> _spread(10, 2), _spread(2, 3)
    ([0, 5], [0, 1])
    """
    count = min(size, count)
    return [i * size // count for i in range(count)]
