"""Lay a log over parallel blocks: its visits to steps, and the moves between them."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from desim.core.types import Array
from desim.twin.log.timeline import Codes, Mask, Timeline, changes, groups

Blocks = dict[str, list[frozenset[str]]]  # the activities of each branch
LEAVES, PENDING = -1, -2  # in place of a visit, for a move that ends or may yet go on


@dataclasses.dataclass(frozen=True)
class Walk:
    """A log's visits and moves. A visit is an event, or a pass through a block.

    A thread is a case, or one branch of a pass. Its visits follow each other here.

    Attributes:
        names: The steps: the activities, and then the blocks.
        ready: For each event, when the step before it ended; NaN at a case's start.
        step: For each visit, its step; ``event`` is its first event, and ``thread`` a
            number for its thread.
        origin: For each move, the visit that it follows. At the start of a thread,
            that is its ``parent``.
        target: The visit that it leads to, LEAVES or PENDING.
        parent: The pass that it is within, or -1; and ``branch`` is which of its branches.
        since: When its target could begin; infinite while its origin runs.
    """

    names: list[str]
    ready: Array
    step: Codes
    event: Codes
    thread: Codes
    origin: Codes
    target: Codes
    parent: Codes
    branch: Codes
    since: Array

    def by_origin(
        self, codes: Codes, names: Sequence[str]
    ) -> Iterator[tuple[Any, Codes]]:
        """Group the moves by origin: a name, (name, branch), or None for a case's start.

        ``codes`` gives each visit's position in ``names``.
        """
        code = np.append(codes, -1)[self.origin]
        branch = np.where(self.origin == self.parent, self.branch, -1)
        for _, moves in groups((code + 1) * (branch.max() + 2) + branch + 1):
            at, number = int(code[moves[0]]), int(branch[moves[0]])
            name = names[at] if at >= 0 else None
            yield (name, number) if name and number >= 0 else name, moves

    def moves_into(self) -> Codes:
        """For each visit, the move that leads to it."""
        made = np.flatnonzero(self.target >= 0)
        return made[np.argsort(self.target[made])]

    def moves_after(self) -> Codes:
        """For each visit, the move that follows it in its thread."""
        later = np.flatnonzero(self.origin != self.parent)
        return later[np.argsort(self.origin[later])]


def walk(line: Timeline, blocks: Blocks, *, censor: bool = True) -> Walk:
    """Follow every case through the blocks.

    With ``censor``, the last move of an open case is PENDING; else it LEAVES.
    """
    walker, cases = _Walker(line, blocks), len(line.cases)
    threads = _Threads(
        np.full(cases, -1), -1, np.full(cases, np.nan), line.open_cases & censor
    )
    walker.follow(list(blocks), np.arange(len(line.case)), line.case, threads)
    columns = {name: np.concatenate(parts) for name, parts in walker.columns.items()}
    return Walk(walker.names, walker.ready, **columns)


@dataclasses.dataclass(frozen=True)
class _Threads:
    """The cases, or one branch of the passes through a block."""

    parent: Codes
    branch: int
    began: Array
    is_open: Mask


class _Walker:
    def __init__(self, line: Timeline, blocks: Blocks) -> None:
        self.line, self.blocks = line, blocks
        self.names = [*line.activities, *blocks]
        self.ready = np.full(len(line.case), np.nan)
        self.columns: dict[str, list[Any]] = collections.defaultdict(list)
        self._visits = 0

    def follow(
        self, inner: Sequence[str], rows: Codes, thread: Codes, threads: _Threads
    ) -> None:
        """Add the visits and moves of some events, which may be in the blocks ``inner``."""
        line, offset = self.line, self._visits
        step = self._steps(inner)[line.activity[rows]]
        is_head = changes(thread) | changes(step) | (step < len(line.activities))
        heads, visit = np.flatnonzero(is_head), is_head.cumsum() - 1
        owner, first = thread[heads], changes(thread[heads])
        ends = np.maximum.reduceat(line.end[rows], heads) if len(rows) else np.empty(0)
        # A step that began within an earlier one does not let the case go on sooner.
        known = pd.Series(np.where(np.isinf(ends), -np.inf, ends))
        ends = np.maximum(ends, known.groupby(owner).cummax().to_numpy())
        ready = np.where(first, threads.began[owner], np.roll(ends, 1))
        self.ready[rows] = ready[visit]
        numbers = offset + np.arange(len(heads))
        self._visits += len(heads)
        stop = np.where(threads.is_open, PENDING, LEAVES)
        begins = stop.copy()
        begins[owner[first]] = numbers[first]
        follows = np.where(np.roll(first, -1), stop[owner], numbers + 1)
        self._add(step=step[heads], event=rows[heads])
        self._add(thread=np.maximum.accumulate(np.where(first, numbers, 0)))
        self._add(origin=threads.parent, target=begins, since=threads.began)
        self._add(origin=numbers, target=follows, since=ends)
        self._add(parent=np.append(threads.parent, threads.parent[owner]))
        self._add(branch=np.full(len(begins) + len(heads), threads.branch))
        for code, at in groups(step[heads]):
            for number, members in enumerate(self.blocks.get(self.names[code], ())):
                is_member = np.array([name in members for name in line.activities])
                inside = (step == code) & is_member[line.activity[rows]]
                nested = [b for b in inner if self._members(b) <= members]
                passes = _Threads(
                    numbers[at], number, ready[at], follows[at] == PENDING
                )
                self.follow(
                    nested, rows[inside], np.searchsorted(at, visit[inside]), passes
                )

    def _steps(self, inner: Sequence[str]) -> Codes:
        """The step of each activity. An outer block overrides those within it."""
        steps = np.arange(len(self.line.activities))
        for name in reversed(inner):
            members = self._members(name)
            steps[[a in members for a in self.line.activities]] = self.names.index(name)
        return steps

    def _members(self, block: str) -> frozenset[str]:
        return frozenset().union(*self.blocks[block])

    def _add(self, **columns: Any) -> None:
        for name, values in columns.items():
            self.columns[name].append(values)
