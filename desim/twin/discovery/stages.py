"""Divide the visits to each step into stages, by a regression tree on the case's past.

A split must predict something of the case's future: the time that remains, the next
step and its times, its place in queues, or which steps are still to come.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from desim.core.types import Array
from desim.twin.discovery.features import CaseFeatures
from desim.twin.discovery.moves import VisitTimes, blended
from desim.twin.discovery.priorities import find_priorities, overtaking
from desim.twin.discovery.walk import Walk
from desim.twin.histories import (
    Conditions,
    Feature,
    Histories,
    Stage,
    stage_name,
)
from desim.twin.log.timeline import Codes, groups, thinned

_MOST_VISITS = 5000  # that a tree learns from
_EFFECT = 0.02  # the least share of an outcome's variance that is worth a split
_TIMES = 3  # the first outcomes are times, and the others are -1, 0 or 1
_MOST_STEPS = 12


class Detail(NamedTuple):
    """How finely to divide.

    Attributes:
        evidence: The squared z-score that a split needs.
        visits: The fewest visits in a stage.
        stages: The most stages in all, and ``of_a_step`` the most for one step.
    """

    evidence: float
    visits: int
    stages: int
    of_a_step: int


COARSE = Detail(25.0, 15, 150, 12)  # chance gives that once in two million tries
FINE = Detail(10.0, 6, 400, 24)


class _Leaf(NamedTuple):
    """Some visits, and the best way to split them; with no gain, there is none."""

    rows: Codes
    when: Conditions
    gain: float = 0.0
    column: int = 0
    bound: float = 0.0


def find_histories(
    plain: Histories,
    times: VisitTimes,
    features: CaseFeatures,
    detail: Detail,
    *,
    own_delays: bool = False,
) -> Histories | None:
    """The stages that refine ``plain``; None if a case's kind and past change nothing.

    With ``own_delays``, each move keeps its own, even where they are like the others'.
    """
    found = times.found
    stages = _stages(plain, features, _outcomes(times), detail)
    histories = dataclasses.replace(plain, stages=stages)
    stage, names = features.stages(histories)
    came_from = np.append(stage, -1)[found.origin[found.moves_into()]]
    kinds = (came_from + 1) * len(names) + stage
    delayed = {name for name, activity in plain.activities.items() if activity.delay}
    delays = _differing(times.delay, kinds, found, detail) & delayed
    delays = set(plain.activities) if own_delays else delays
    services = _differing(times.work, kinds, found, detail)
    priorities = find_priorities(times, stage, names)
    if len(stages) == len(plain.stages) and not (delays or services or priorities):
        return None
    fitted = functools.partial(
        times.transitions, stage=stage, names=names, delays=delays, services=services
    )
    of_step, transitions = dict(found.by_origin(found.step, found.names)), {}
    for origin, moves in found.by_origin(stage, names):
        transitions[origin] = fitted(moves)
        if origin in stages and (weight := times.prior_weight(moves)) >= 1:
            whole = fitted(of_step[stages[origin].step])
            transitions[origin] = blended((fitted(moves), len(moves)), (whole, weight))
    histories = dataclasses.replace(histories, priorities=priorities)
    return histories.with_transitions(transitions)


def _stages(
    plain: Histories, features: CaseFeatures, outcomes: Array, detail: Detail
) -> dict[str, Stage]:
    found, keys = features.found, features.candidates()
    finished = ~features.line.open_cases[features.case]
    stages, blocks = dict(plain.stages), plain.routes.contents
    # Each stage of a block has a copy of all within it, so those of deep ones multiply.
    deep = {b for b in blocks if sum(blocks[b] < each for each in blocks.values()) > 1}
    for code, visits in groups(found.step):
        step = found.names[code]
        most = min(
            np.ceil(detail.stages * len(visits) / len(found.step)), detail.of_a_step
        )
        visits = thinned(visits[finished[visits]], _MOST_VISITS)
        if len(visits) >= 2 * detail.visits and most > 1 and step not in deep:
            table = np.column_stack([features.of(key, visits) for key in keys])
            for number, when in enumerate(
                _tree(table, outcomes[visits], keys, most, detail), 1
            ):
                whole = plain.stages[stage_name(step, 1)]
                stages[stage_name(step, number)] = whole._replace(when=when)
    return stages


def _outcomes(times: VisitTimes) -> Array:
    """What follows each visit within its thread, as columns."""
    found, line = times.found, times.line
    following = found.target[found.moves_after()]
    goes_on, is_block = following >= 0, found.step >= len(line.activities)
    span = found.since[found.moves_after()] - line.start[found.event]
    own = np.nan_to_num(times.delay) + np.nan_to_num(times.work)
    own = np.where(is_block & np.isfinite(span), span, own)

    def later(values: Array) -> Array:
        backwards = pd.Series(values[::-1]).groupby(found.thread[::-1]).cumsum()
        return np.asarray(backwards.to_numpy()[::-1] - values)

    columns = [np.round(later(own) + own * is_block, 6)]
    columns += [
        np.nan_to_num(x[following]) * goes_on for x in (times.delay, times.work)
    ]
    ahead = overtaking(times)
    columns += [ahead[following] * goes_on, np.sign(later(ahead)), goes_on]
    for code in np.argsort(-np.bincount(found.step), kind="stable")[:_MOST_STEPS]:
        is_step = found.step == code
        columns += [is_step[following] & goes_on, later(is_step.astype(float)) > 0]
    return np.column_stack(columns).astype(np.float32)


def _tree(
    table: Array, outcomes: Array, keys: Sequence[Feature], most: int, detail: Detail
) -> list[Conditions]:
    """The conditions of at most so many leaves. The best split is made first."""
    leaf_of = functools.partial(_leaf, table, outcomes, detail)
    leaves = [leaf_of(np.arange(len(table)), {})]
    while len(leaves) < most:
        at = int(np.argmax([leaf.gain for leaf in leaves]))
        rows, when, gain, column, bound = leaves[at]
        if not gain:
            break
        key, is_low = keys[column], table[rows, column] <= bound
        above, limit = when.get(key, (None, None))
        leaves[at : at + 1] = [
            leaf_of(rows[is_low], {**when, key: (above, bound)}),
            leaf_of(rows[~is_low], {**when, key: (bound, limit)}),
        ]
    return [leaf.when for leaf in leaves]


def _leaf(
    table: Array, outcomes: Array, detail: Detail, rows: Codes, when: Conditions
) -> _Leaf:
    n, values = len(rows), table[rows]
    if n < 2 * detail.visits:
        return _Leaf(rows, when)
    shares = (np.arange(1, 16) * n) // 16
    bounds = np.sort(values, axis=0)[[detail.visits - 1, *shares, -detail.visits - 1]]
    splits = sorted(
        {(c, b) for row in bounds.tolist() for c, b in enumerate(row) if b > -np.inf}
    )
    if not splits:
        return _Leaf(rows, when)
    columns, cuts = map(np.array, zip(*splits, strict=True))
    is_low = values[:, columns] <= cuts
    sizes = is_low.sum(axis=0)
    scores = outcomes[rows].copy()
    scores[:, :_TIMES] = stats.rankdata(scores[:, :_TIMES], axis=0) / n
    scores -= scores.mean(axis=0)
    scores /= np.maximum(scores.std(axis=0), 0.2)  # a rare outcome proves little
    sums = is_low.T.astype(np.float32) @ scores
    evidence = sums**2 / (np.maximum(sizes * (n - sizes), 1) / n)[:, None]
    evidence[np.minimum(sizes, n - sizes) < detail.visits] = 0
    evidence[evidence < max(detail.evidence, _EFFECT * n)] = 0
    gains = evidence[:, 0] + evidence[:, 1:].max(axis=1) / 2
    best = int(gains.argmax())
    return _Leaf(rows, when, float(gains[best]), int(columns[best]), float(cuts[best]))


def _differing(times: Array, kinds: Codes, found: Walk, detail: Detail) -> set[str]:
    """The activities whose times differ between kinds of move, by Kruskal and Wallis."""
    differing = set()
    for code, visits in groups(found.step):
        visits = visits[np.isfinite(times[visits])]
        ranks = pd.Series(np.round(times[visits], 3)).rank()
        means = ranks.groupby(kinds[visits]).transform("mean")
        count = len(np.unique(kinds[visits]))
        if count > 1 and ranks.var() > 0:
            explained = means.var() / ranks.var()
            chance = stats.chi2.sf(explained * (len(visits) - 1), count - 1)
            if explained > _EFFECT and chance < np.exp(-0.4 * detail.evidence):
                differing.add(found.names[code])
    return differing
