"""Finding the routing of a log: which activities run side by side, and what follows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from desim.core.types import Array
from desim.twin.log.timeline import Codes, Mask, Timeline, changes, groups, thinned
from desim.twin.routes import MAX_NESTING, Routes

_SAMPLED_CASES = 3000
Matrix = NDArray[np.bool_]


@dataclasses.dataclass(frozen=True)
class Walk:
    """A log laid over a routing.

    Attributes:
        ready: For each event, when the step before it ended; NaN at a case's start.
        entries: For "first" (None) and each (block, branch): the counts of first
            steps, with None for the cases that skipped it.
        moves: For each step, the counts of the next ones, with None for leaving.
    """

    ready: Array
    entries: dict[tuple[str, int] | None, dict[str | None, float]]
    moves: dict[str, dict[str | None, float]]


Blocks = dict[str, list[frozenset[str]]]  # the activities of each branch


def concurrency(line: Timeline) -> tuple[Matrix, Matrix, Array]:
    """Relations between pairs of activities.

    They are: overlapping in time, coming in either order, and how often the second
    was the last to end before the first began.
    """
    size = len(line.activities)
    kept = thinned(np.arange(len(line.cases)), _SAMPLED_CASES)
    rows = np.flatnonzero(np.isin(line.case, kept))[::-1]  # the first visit is kept
    cell = np.searchsorted(kept, line.case[rows]), line.activity[rows]
    start, end = np.full((2, len(kept), size), np.nan)
    start[cell], end[cell] = line.start[rows], np.minimum(line.end[rows], line.now)
    visits = np.zeros(start.shape, int)
    np.add.at(visits, cell, 1)
    both, overlap, no_later, once, before, triggers = np.zeros((6, size, size))
    for a in range(size):
        has = visits[:, a] > 0
        s, e, n = start[has], end[has], visits[has]
        both[a] = (n > 0).sum(axis=0)
        shared = np.minimum(e, e[:, [a]]) - np.maximum(s, s[:, [a]])
        overlap[a] = (shared > 1e-7).sum(axis=0)
        no_later[a] = (s[:, [a]] <= s).sum(axis=0)
        ended = np.where((e <= s[:, [a]]) & (np.arange(size) != a), e, -np.inf)
        latest = np.isfinite(ended) & (ended == ended.max(axis=1, keepdims=True))
        triggers[a] = latest.sum(axis=0) / max(has.sum(), 1)
        single = (n == 1) & (n[:, [a]] == 1)
        once[a] = single.sum(axis=0)
        before[a] = (single & (s[:, [a]] < s)).sum(axis=0)
    # A sloppy hand-over overlaps too, but the same one of the two always starts first.
    leads = np.minimum(no_later, no_later.T)
    mixed = (leads >= 0.02 * both) | (overlap >= both / 2)
    together = (overlap >= np.maximum(2, 0.03 * both)) & mixed
    either = np.minimum(before, before.T) >= np.maximum(3, 0.1 * once)
    others = ~np.eye(size, dtype=bool)
    together &= others
    # A branch's late steps seldom meet the other branch, so less evidence will do
    # where one of the two is known to be in a block.
    in_block = np.asarray(together.any(axis=1))
    met = (overlap >= 2) & (leads >= np.maximum(1, both / 500))
    together |= met & (in_block | in_block[:, None])
    return together & others, either & others, triggers


def find_blocks(line: Timeline, concurrent: Matrix, triggers: Array) -> Blocks:
    """Group concurrent activities into blocks of branches, which may nest."""
    blocks: Blocks = {}

    def divide(members: Codes, depth: int) -> None:
        links = concurrent[np.ix_(members, members)]
        for _, inside in groups(connected_components(links, directed=False)[1]):
            if len(inside) > 1 and depth < MAX_NESTING:
                cell = np.ix_(members[inside], members[inside])
                labels = _branches(concurrent[cell], triggers[cell])
                branches = [members[inside][rows] for _, rows in groups(labels)]
                name = f"parallel {len(blocks) + 1}"
                while name in line.activities:
                    name += "+"
                blocks[name] = [
                    frozenset(line.activities[a] for a in each) for each in branches
                ]
                for branch in branches:
                    divide(branch, depth + 1)

    divide(np.arange(len(line.activities)), 0)
    return blocks


def _branches(concurrent: Matrix, triggers: Array) -> Codes:
    """Split a block where its activities are concurrent, or else least linked."""
    strength = np.where(concurrent, -1, np.maximum(triggers, triggers.T))
    for least in [-1, *np.unique(strength.round(2))]:
        count, labels = connected_components(strength > least, directed=False)
        if count > 1:
            return labels
    return np.arange(len(concurrent))


def blocks_of(routes: Routes) -> Blocks:
    """The blocks of an existing twin, outermost first."""
    ordered = sorted(routes.parallel, key=lambda name: -len(routes.contents[name]))
    return {
        name: [
            frozenset().union(*map(routes.activities_of, routes.reach(branch)))
            for branch in routes.parallel[name]
        ]
        for name in ordered
    }


def walk(
    line: Timeline, blocks: Blocks, since: float = -np.inf, *, censor: bool = True
) -> Walk:
    """Follow every case through the blocks, and count its moves from ``since`` on.

    With ``censor``, the last step of an open case does not count as leaving.
    """
    result = Walk(np.full(len(line.case), np.nan), {}, {})
    names = [*line.activities, *blocks]

    def level(
        key: tuple[str, int] | None,
        inner: Sequence[str],
        rows: Codes,
        thread: Codes,
        began: Array,
        is_open: Mask,
    ) -> None:
        """``thread`` numbers the cases, or the passes through a block, of ``rows``."""
        step_of = np.arange(len(line.activities))
        for name in reversed(inner):  # an outer block overrides those within it
            members = frozenset().union(*blocks[name])
            step_of[[a in members for a in line.activities]] = names.index(name)
        step, new_thread = step_of[line.activity[rows]], changes(thread)
        heads = np.flatnonzero(new_thread | changes(step) | (step < len(step_of)))
        steps, firsts, threads = step[heads], new_thread[heads], thread[heads]
        ends = np.maximum.reduceat(line.end[rows], heads) if len(rows) else np.empty(0)
        ready = np.where(firsts, began[threads], np.roll(ends, 1))
        lasts = np.roll(firsts, -1)
        unstarted = np.bincount(threads, minlength=len(began)) == 0
        result.entries[key] = _counts(steps[firsts], names)
        result.entries[key][None] = float((unstarted & ~is_open).sum())
        unsettled = lasts & is_open[threads]
        visit = np.repeat(np.arange(len(heads)), np.diff(heads, append=len(rows)))
        result.ready[rows] = ready[visit]
        following = np.roll(steps, -1)
        for code, at in groups(steps):
            name = names[code]
            new = at[line.start[rows[heads[at]]] >= since]
            moves = _counts(following[new[~lasts[new]]], names)
            left = (lasts[new] & ~unsettled[new]).sum()
            if key is None and moves:  # an open case goes on, though not known where
                waiting = (unsettled[new] & np.isfinite(ends[new])).sum()
                growth = 1 + waiting / sum(moves.values())
                moves = {to: count * growth for to, count in moves.items()}
            result.moves[name] = {**moves, None: float(left)}
            for number, branch in enumerate(blocks.get(name, ())):
                member = np.array([a in branch for a in line.activities])
                inside = (step == code) & member[line.activity[rows]]
                nested = [b for b in inner if frozenset().union(*blocks[b]) <= branch]
                passes = np.searchsorted(at, visit[inside])
                place = (name, number)
                level(place, nested, rows[inside], passes, ready[at], unsettled[at])

    everything, unknown = np.arange(len(line.case)), np.full(len(line.cases), np.nan)
    level(None, list(blocks), everything, line.case, unknown, line.open_cases & censor)
    return result


def routes_of(found: Walk, blocks: Blocks) -> Routes:
    """The counts of a walk, as shares."""
    routing = {step: _shares(counts) for step, counts in found.moves.items()}
    parallel = {
        name: tuple(_shares(found.entries[name, at]) for at in range(len(branches)))
        for name, branches in blocks.items()
    }
    return Routes(_shares(found.entries[None]), routing, parallel)


def _counts(steps: Codes, names: Sequence[str]) -> dict[str | None, float]:
    return {names[code]: float(len(at)) for code, at in groups(steps)}


def _shares(counts: dict[str | None, float]) -> dict[str, float]:
    """Shares to five decimals, the largest first, that keep their sum."""
    total = sum(counts.values()) or 1
    steps = sorted((s for s in counts if s is not None), key=lambda s: -counts[s])
    sums = np.round(np.cumsum([counts[step] / total for step in steps]), 5)
    if counts.get(None):
        sums = np.minimum(sums, 1 - 1e-5)
    shares = np.round(np.diff(sums, prepend=0), 5).tolist()
    return {step: share for step, share in zip(steps, shares, strict=True) if share}
