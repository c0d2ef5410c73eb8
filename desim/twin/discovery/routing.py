"""Finding the routing of a log: which activities run side by side, and what follows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from desim.core.types import Array
from desim.twin.discovery.walk import LEAVES, PENDING, Blocks, Walk
from desim.twin.log.timeline import Codes, Timeline, groups, thinned
from desim.twin.routes import MAX_NESTING, Routes

_SAMPLED_CASES = 3000
Matrix = NDArray[np.bool_]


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


def move_counts(
    found: Walk, line: Timeline, since: float = -np.inf
) -> dict[Any, dict[str | None, float]]:
    """For each origin, the counts of the next steps, with None for leaving.

    The origins are those of ``Routes.origins``. Steps count from ``since`` on.
    """
    began = np.append(line.start[found.event], np.inf)[found.origin]
    counts = {}
    for origin, moves in found.by_origin(found.step, found.names):
        moves = moves[began[moves] >= since]
        target = found.target[moves]
        steps = groups(found.step[target[target >= 0]])
        own: dict[str | None, float] = {found.names[s]: len(at) for s, at in steps}
        # An open case goes on, though it is not known where.
        waiting = (target == PENDING) & (found.parent[moves] < 0)
        growth = 1 + np.isfinite(found.since[moves[waiting]]).sum() / (
            sum(own.values()) or 1
        )
        counts[origin] = {to: float(count * growth) for to, count in own.items()}
        counts[origin][None] = float((target == LEAVES).sum())
    return counts


def routes_of(found: Walk, line: Timeline, blocks: Blocks) -> Routes:
    """The moves of a walk, as shares."""
    shares = {key: _shares(counts) for key, counts in move_counts(found, line).items()}
    routing = {
        key: each for key, each in shares.items() if isinstance(key, str) and each
    }
    parallel = {
        name: tuple(shares.get((name, at), {}) for at in range(len(branches)))
        for name, branches in blocks.items()
    }
    return Routes(shares[None], routing, parallel)


def _shares(counts: dict[str | None, float]) -> dict[str, float]:
    """Shares to five decimals, the largest first, that keep their sum."""
    total = sum(counts.values()) or 1
    steps = sorted((s for s in counts if s is not None), key=lambda s: -counts[s])
    sums = np.round(np.cumsum([counts[step] / total for step in steps]), 5)
    if counts.get(None):
        sums = np.minimum(sums, 1 - 1e-5)
    shares = np.round(np.diff(sums, prepend=0), 5).tolist()
    return {step: share for step, share in zip(steps, shares, strict=True) if share}
