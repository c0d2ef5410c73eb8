"""Edits of a twin's structure. Each returns the fields that change.

An edit of the routes is made once for any chain of stages. The twin's plain routing is
such a chain, with one stage a step, and so are its histories.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name
from desim.inputs.distributions import amount
from desim.twin.histories import (
    Histories,
    Stage,
    Transition,
    plain_histories,
    stage_name,
)
from desim.twin.parts import Activity
from desim.twin.routes import Routes

if TYPE_CHECKING:
    from desim.twin.model import Twin

Moves = tuple[Transition, ...]


def inserted(
    twin: Twin,
    name: str,
    activity: Activity,
    after: str | None,
    before: str | None,
    share: float,
) -> dict[str, Any]:
    """See ``Twin.insert``."""
    if name in twin.activities or name in twin.parallel:
        raise ValueError(f"the twin has a step {name!r} already; choose another name")
    if (after is None) == (before is None):
        raise ValueError("pass one of after= and before=, with the name of a step")
    if amount("share", share) > 1:
        raise ValueError(f"share is {share}; the most is 1")
    _check_step(twin, after if before is None else before)

    def edit(old: Histories) -> Histories:
        stages, moves = dict(old.stages), old.transitions()
        numbers = itertools.count(1)

        def through(onward: Moves, weight: float) -> Transition:
            stages[new := stage_name(name, next(numbers))] = Stage(name, {}, onward)
            return Transition(new, share * weight)

        for origin, usual in moves.items():
            if origin in old.stages and old.stages[origin].step == after:
                moves[origin] = (through(usual, 1), *_times(usual, 1 - share))
            elif into := [move for move in usual if old.stages[move.to].step == before]:
                weight = sum(move.share for move in into)
                others = [move for move in usual if move not in into]
                detour = through(_times(into, 1 / weight), weight)
                moves[origin] = (detour, *others, *_times(into, 1 - share))
        activities = {**old.activities, name: activity}
        return dataclasses.replace(
            old, stages=stages, activities=activities
        ).with_transitions(moves)

    return _edited(twin, edit)


def removed(twin: Twin, name: str) -> dict[str, Any]:
    """See ``Twin.remove``."""
    if name not in twin.activities:
        raise unknown_name("activity", name, twin.activities)

    def edit(old: Histories) -> Histories:
        moves = old.transitions()
        for gone in [key for key, stage in old.stages.items() if stage.step == name]:
            onward = [move for move in moves[gone] if move.to != gone]
            again = sum(move.share for move in moves[gone] if move.to == gone)
            for origin, usual in moves.items():
                if share := sum(move.share for move in usual if move.to == gone):
                    kept = [move for move in usual if move.to != gone]
                    moves[origin] = _merged(
                        [*kept, *_times(onward, share / (1 - again))]
                    )
        new = old.with_transitions(moves)
        stages = {key: stage for key, stage in new.stages.items() if stage.step != name}
        activities = {key: each for key, each in old.activities.items() if key != name}
        return dataclasses.replace(new, stages=stages, activities=activities)

    changes = _edited(twin, edit)
    if sum(changes["first"].values()) < 1 - 1e-6:
        raise ValueError(f"some cases do nothing but {name!r}, so it cannot be removed")
    return changes


def rerouted(
    twin: Twin, step: str, shares: Mapping[str | None, float]
) -> dict[str, Any]:
    """See ``Twin.reroute``."""
    _check_step(twin, step)
    if not isinstance(shares, Mapping):
        raise TypeError(f"shares is {shares!r:.60}; map steps to shares: {{'b': 0.2}}")
    total = sum(amount(f"the share to {to!r}", share) for to, share in shares.items())
    if total > 1 + 1e-6:
        raise ValueError(f"the shares add up to {total:g}, over 1")
    new = {to: p * max(1 - total, 0) for to, p in twin.routing.get(step, {}).items()}
    new |= {to: new.get(to, 0) + p for to, p in shares.items() if to is not None}
    return {"routing": {**twin.routing, step: new}}


def pooled(twin: Twin, names: Sequence[str], name: str) -> dict[str, Any]:
    """See ``Twin.pool``."""
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    for unknown in set(names) - twin.pools.keys():
        raise unknown_name("pool", unknown, twin.pools)
    if len(names) < 2 or (name in twin.pools and name not in names):
        raise ValueError("name two pools or more, and give the new one an unused name")
    parts = [twin.pools[each] for each in names]
    for field in ("hours", "overtime", "changeover", "discipline"):
        if len({getattr(part, field) for part in parts}) > 1:
            raise ValueError(
                f"the pools {names} differ in their {field}; make that the same, or "
                "give their activities all these pools"
            )
    sizes = [part.size for part in parts]
    whole = dataclasses.replace(
        parts[0],
        size=sum(filter(None, sizes)) if all(sizes) else None,
        members=tuple(member for part in parts for member in part.members),
    )

    def renamed(pools: Sequence[str]) -> tuple[str, ...]:
        return tuple(name if pool in names else pool for pool in pools)

    activities = {
        key: dataclasses.replace(
            each,
            pools=tuple(dict.fromkeys(renamed(each.pools))),
            helpers=renamed(each.helpers),
        )
        for key, each in twin.activities.items()
    }
    pools = {key: pool for key, pool in twin.pools.items() if key not in names}
    return {"activities": activities, "pools": {**pools, name: whole}}


def _edited(twin: Twin, edit: Callable[[Histories], Histories]) -> dict[str, Any]:
    plain = edit(plain_histories(Routes.of(twin), twin.activities))
    routes, histories = _routes_of(plain), twin.histories
    if histories is not None:
        logged = edit(plain_histories(histories.routes, histories.activities))
        histories = dataclasses.replace(edit(histories), routes=_routes_of(logged))
    return {
        "activities": plain.activities,
        "first": routes.first,
        "routing": routes.routing,
        "parallel": routes.parallel,
        "histories": histories,
    }


def _routes_of(plain: Histories) -> Routes:
    """The routes of a chain in which all the stages of a step go on alike."""

    def shares(moves: Moves) -> dict[str, float]:
        found: dict[str, float] = collections.defaultdict(float)
        for move in moves:
            found[plain.stages[move.to].step] += move.share
        return {step: share for step, share in found.items() if share}

    stages = plain.stages.values()
    return Routes(
        shares(plain.first),
        {stage.step: shares(stage.then) for stage in stages if stage.then},
        {s.step: tuple(map(shares, s.branches)) for s in stages if s.branches},
    )


def _times(moves: Iterable[Transition], factor: float) -> Moves:
    return tuple(m._replace(share=m.share * factor) for m in moves if m.share * factor)


def _merged(moves: Iterable[Transition]) -> Moves:
    """Join the moves that differ only in their share."""
    shares: dict[Transition, float] = collections.defaultdict(float)
    for move in moves:
        shares[move._replace(share=0)] += move.share
    return tuple(move._replace(share=share) for move, share in shares.items())


def _check_step(twin: Twin, step: str | None) -> None:
    if step not in twin.activities and step not in twin.parallel:
        raise unknown_name("step", step, [*twin.activities, *twin.parallel])
