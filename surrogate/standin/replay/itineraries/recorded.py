"""Recorded passages as whole itineraries, which other entities can follow."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.substitution.recording.itinerary import (
    DELAY,
    LIMIT,
    QUIT,
    RELEASE,
    SEIZE,
    Passage,
    Shape,
)
from surrogate.standin.effects.rules import FEW_VALUES, Effect, context

MAX_ROUTES = 48  # of one class; rarer ones are drawn as one
RARE = 300  # an activity seen less often is scaled like the commonest of its kind


@dataclasses.dataclass(slots=True)
class Itinerary:
    """An itinerary for passage ``index``.

    ``origins`` says which passage each amount comes from, and ``effects`` pairs each
    effect with its own. A ``spare`` gave up in a queue, and is followed only by an
    entity whose patience runs out at the same point.
    """

    index: int
    kind: int
    shape: Shape
    amounts: NDArray[np.float64]
    origins: NDArray[np.int64]
    effects: list[tuple[Effect, int]]
    lost: bool = False
    spare: bool = False


def make_itineraries(
    passages: Sequence[Passage],
    effects: Sequence[list[Effect]],
    kinds: Sequence[int],
    rng: np.random.Generator,
) -> list[Itinerary]:
    """An itinerary for each passage that is whole, or that can be completed.

    One that was cut short gets the rest of another that began the same way. Those that
    came furthest go first and may then be followed themselves, which spreads each
    censored entity over the longer ones, as the Kaplan-Meier estimate does.
    """
    whole, partial, spares = [], [], []
    for index, passage in enumerate(passages):
        origins = np.broadcast_to(index, len(passage.shape))
        own = [(effect, index) for effect in effects[index]]
        lost = passage.outcome == "lost"
        itinerary = Itinerary(
            index, kinds[index], passage.shape, passage.amounts, origins, own, lost
        )
        quits = [i for i, step in enumerate(itinerary.shape) if step[0] == QUIT]
        if quits:
            if passage.whole:
                spares.append(dataclasses.replace(itinerary, spare=True))
            partial.append(_head(itinerary, quits[0]))
        elif passage.whole:
            whole.append(itinerary)
        else:
            partial.append(itinerary)
    pools: dict[tuple[int, Shape], list[Itinerary]] = collections.defaultdict(list)
    for itinerary in whole:
        pools[itinerary.kind, itinerary.shape].append(itinerary)
    matches: dict[tuple[int, Shape], list[list[Itinerary]]] = {}
    unserved = {itinerary.index: itinerary for itinerary in spares}
    for head in sorted(partial, key=lambda itinerary: -len(itinerary.shape)):
        key, size = (head.kind, head.shape), len(head.shape)
        if key not in matches:
            like = {k: pool for k, pool in pools.items() if k[1][:size] == head.shape}
            own_kind = [pool for k, pool in like.items() if k[0] == head.kind]
            matches[key] = own_kind or list(like.values())
        if not matches[key]:
            if head.index in unserved:  # nobody was ever served there
                whole.append(dataclasses.replace(unserved[head.index], spare=False))
            continue
        ends = np.cumsum([len(pool) for pool in matches[key]])
        pick = int(rng.integers(ends[-1]))
        pool = int(np.searchsorted(ends, pick, "right"))
        whole.append(_joined(head, matches[key][pool][pick - ends[pool]]))
        pools[head.kind, whole[-1].shape].append(whole[-1])
    return whole + spares


def _head(itinerary: Itinerary, size: int) -> Itinerary:
    effects = [pair for pair in itinerary.effects if pair[0].position <= size]
    parts = itinerary.shape[:size], itinerary.amounts[:size], itinerary.origins[:size]
    return Itinerary(itinerary.index, itinerary.kind, *parts, effects)


def _joined(head: Itinerary, other: Itinerary) -> Itinerary:
    size = len(head.shape)
    done = {(e.position, e.rule.owner, e.rule.key) for e, _ in head.effects}
    later = [
        (e, origin)
        for e, origin in other.effects
        if e.position >= size and (e.position, e.rule.owner, e.rule.key) not in done
    ]
    return Itinerary(
        head.index,
        head.kind,
        other.shape,
        np.concatenate([head.amounts, other.amounts[size:]]),
        np.concatenate([head.origins, other.origins[size:]]),
        head.effects + later,
        other.lost,
    )


@dataclasses.dataclass
class OutputLayout:
    """What the network's outputs stand for.

    The first are the weights of the routes, class by class. Then comes a constant 1,
    and then a factor for each activity: a delay at one point, or a number that is set.

    Attributes:
        routes: Each itinerary's route, or -1 for a spare.
        starts: Where each class's routes start, and then their number.
        steps: For a class and a shape, the output that scales each step.
        numbers: For a class and a rule, the output that scales its value.
        size: The number of outputs.
    """

    routes: NDArray[np.int64]
    starts: list[int]
    steps: dict[tuple[int, Shape], NDArray[np.int64]]
    numbers: dict[Any, int]
    size: int

    @property
    def one(self) -> int:
        """The output that is always 1."""
        return self.starts[-1]


def lay_out(itineraries: Sequence[Itinerary], kinds: int) -> OutputLayout:
    """Number the routes and the activities of some itineraries."""
    by_shape = grouped(itineraries)
    ranks = _ranks(itineraries, by_shape)
    routes, starts = _routes(itineraries, by_shape, kinds, ranks)
    keys = {key: _activities(*key, ranks) for key in by_shape}
    counts: collections.Counter[Any] = collections.Counter()
    for key, rows in by_shape.items():
        for activity in filter(None, keys[key]):
            counts[activity] += len(rows)
    for itinerary in itineraries:
        counts.update(
            (number_key(itinerary, effect), itinerary.kind)
            for effect, _ in itinerary.effects
            if effect.rule.how == "number"
        )
    outputs: dict[Any, int] = {None: starts[-1]}
    commonest: dict[Any, int] = {}
    size = starts[-1] + 1
    for activity, count in counts.most_common():
        if count < RARE and activity[0] in commonest:
            outputs[activity] = commonest[activity[0]]
        else:
            outputs[activity], size = size, size + 1
            commonest.setdefault(activity[0], outputs[activity])
    steps = {k: np.array([outputs[a] for a in found], int) for k, found in keys.items()}
    return OutputLayout(routes, starts, steps, outputs, size)


def number_key(itinerary: Itinerary, effect: Effect) -> Any:
    """What tells one number that a part sets from the others."""
    return effect.rule.owner, effect.rule.key, context(itinerary.shape, effect.position)


def grouped(itineraries: Sequence[Itinerary]) -> dict[tuple[int, Shape], list[int]]:
    """The positions of the itineraries of each class and shape."""
    found = collections.defaultdict(list)
    for position, itinerary in enumerate(itineraries):
        found[itinerary.kind, itinerary.shape].append(position)
    return found


def _ranks(itineraries: Sequence[Itinerary], by_shape: Any) -> dict[str, bool]:
    """For each station with priorities, whether they are a few levels."""
    seen = collections.defaultdict(set)
    for (_, shape), rows in by_shape.items():
        table = np.array([itineraries[row].amounts for row in rows[:500]])
        for position, (step, station) in enumerate(shape):
            if step == SEIZE:
                seen[station].update(table[:, position].tolist())
    return {name: len(v) <= FEW_VALUES for name, v in seen.items() if len(v) > 1}


def _routes(
    itineraries: Sequence[Itinerary], by_shape: Any, kinds: int, ranks: dict[str, bool]
) -> tuple[NDArray[np.int64], list[int]]:
    """A route is a shape, with its outcome, its priorities and its categories."""
    found: list[dict[Any, list[int]]] = [{} for _ in range(kinds)]
    for number, ((kind, shape), rows) in enumerate(by_shape.items()):
        ranked = [i for i, s in enumerate(shape) if s[0] == SEIZE and ranks.get(s[1])]
        for row in rows:
            itinerary = itineraries[row]
            if not itinerary.spare:
                labels = frozenset(
                    (at, rule.owner, rule.key, rule.how == "label" and repr(value))
                    for (at, rule, value), _ in itinerary.effects
                    if rule.how in ("label", "number")
                )
                levels = tuple(itinerary.amounts[ranked].tolist()) if ranked else ()
                key = number, itinerary.lost, levels, labels
                found[kind].setdefault(key, []).append(row)
    routes, starts = np.full(len(itineraries), -1), [0]
    for own in found:
        for rank, rows in enumerate(sorted(own.values(), key=len, reverse=True)):
            routes[rows] = starts[-1] + min(rank, MAX_ROUTES - 1)
        starts.append(starts[-1] + min(len(own), MAX_ROUTES))
    return routes, starts


def _activities(kind: int, shape: Shape, ranks: dict[str, bool]) -> list[Any]:
    """For each step with an amount to scale: what it is, and which case of that."""
    visits: collections.Counter[Any] = collections.Counter()
    last, since, found = (DELAY, ""), 0, list[Any]()
    for step in shape:
        if step[0] in (DELAY, LIMIT):
            found.append(((step[0], last, since), kind, min(visits[last], 3)))
            since += 1
        else:
            visits[step] += 1
            last, since = step, 0
            scaled = step[0] == RELEASE or ranks.get(step[1]) is False
            found.append(((step,), kind) if scaled else None)
    return found
