"""Routing: reading it, and checking that everyone can be served and can leave."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from desim.core.errors import unknown_name
from desim.inputs.distributions import amount
from desim.models.queueing.parts import ShortestQueue
from desim.models.queueing.plan import LEAVE, Plan, Rule, Shares, Target

ROUNDING = 1e-6  # wide enough for shares that passed through 32-bit floats


def class_routes(
    routing: Mapping[Any, Any],
    class_routing: Mapping[str, Any],
    index: Mapping[Any, int],
    classes: Sequence[str | None],
) -> list[list[Shares | Rule]]:
    """The route from each station, for each class."""
    common = _routes(routing, index, "routing")
    own: dict[str | None, dict[int, Shares | Rule]] = {}
    for kind, table in class_routing.items():
        check_class(kind, classes, "class_routing")
        own[kind] = _routes(table, index, f"the routing of class {kind!r}")
    return [
        [own.get(kind, common).get(i, common.get(i, LEAVE)) for kind in classes]
        for i in range(len(index))
    ]


def target(place: Any, index: Mapping[Any, int], where: str) -> Target:
    """The numbers of the stations that a name or a ``ShortestQueue`` stands for."""
    names = place.stations if isinstance(place, ShortestQueue) else (place,)
    if not names:
        raise ValueError(f"a ShortestQueue in {where} has no stations")
    for name in names:
        if name not in index:
            raise unknown_name(f"station in {where}:", name, index)
    return tuple(sorted({index[name] for name in names}))


def shares(given: Mapping[Any, Any], what: str) -> dict[Any, float]:
    """Check shares that may add up to 1 at most."""
    checked = {k: amount(f"{what}: the share of {k!r}", v) for k, v in given.items()}
    if (total := sum(checked.values())) > 1 + ROUNDING:
        raise ValueError(
            f"{what}: the shares add up to {total:.7g}; they may add up to 1 at most"
        )
    return checked


def check_class(kind: Any, classes: Sequence[str | None], where: str) -> None:
    """Refuse a class that no customer has, which is most likely misspelt."""
    if kind not in classes:
        raise unknown_name(f"class in {where}:", kind, filter(None, classes))


def as_shares(given: Mapping[Any, Any], index: Mapping[Any, int], what: str) -> Shares:
    """Shares by name as shares by target, with None and the rest leaving."""
    merged: dict[Target, float] = collections.defaultdict(float)
    for place, share in shares(given, what).items():
        if place is not None:
            merged[target(place, index, what)] += share
    options = sorted((place, share) for place, share in merged.items() if share)
    total = sum(share for _, share in options)
    if total < 1 - ROUNDING:
        return (*options, ((), 1 - total))
    return tuple((place, share / total) for place, share in options)


def _routes(table: Any, index: Mapping[Any, int], where: str) -> dict[int, Any]:
    if not isinstance(table, Mapping):
        raise TypeError(f"{where} is {table!r:.60}; pass a dict keyed by station")
    found: dict[int, Shares | Rule] = {}
    for name, given in table.items():
        if name not in index:
            raise unknown_name(f"station in {where}:", name, index)
        if callable(given) or given is None:
            found[index[name]] = LEAVE if given is None else given
        elif isinstance(given, tuple | frozenset) and given not in index:
            raise TypeError(
                f"{where} from {name!r} is a list; pass one station, stations mapped "
                "to shares, or a ShortestQueue"
            )
        else:
            given = given if isinstance(given, Mapping) else {given: 1}
            found[index[name]] = as_shares(given, index, f"{where} from {name!r}")
    return found


def check_ways(plan: Plan) -> None:
    """Refuse a class that can reach a station with no service or no way out for it."""
    for k, kind in enumerate(plan.classes):
        onward: dict[int, list[int]] = {}
        backward = collections.defaultdict(list)
        exits = []
        for i, node in enumerate(plan.nodes):
            route = node.steps[k].route
            options = LEAVE if callable(route) else route  # a rule is trusted
            onward[i] = [j for place, _ in options for j in place]
            for j in onward[i]:
                backward[j].append(i)
            if not options[-1][0]:
                exits.append(i)
        reached = _reached(_entrances(plan, k), onward)
        for i in sorted(reached):
            if plan.nodes[i].steps[k].service is None:
                raise no_service(plan, i, k)
        if trapped := sorted(reached - _reached(exits, backward)):
            names = ", ".join(repr(plan.nodes[i].name) for i in trapped[:20])
            raise ValueError(
                f"there is no way out from {names}"
                + (f" for class {kind!r}" if kind else "")
                + "; let the routing shares of one of them add up to less than 1"
            )


def no_service(plan: Plan, station: int, kind: int) -> ValueError:
    """The error for a class that comes to a station with no service time for it."""
    name = plan.classes[kind]
    who = f"class {name!r}" if name else "customers with no class (the key None)"
    return ValueError(
        f"station {plan.nodes[station].name!r} has no service time for {who}; add one, "
        "or route them elsewhere"
    )


def _entrances(plan: Plan, kind: int) -> list[int]:
    fed = [s.target for s in plan.sources if dict(s.mix).get(kind)]
    placed = [station for station, k, _ in plan.initial if k == kind]
    return [*placed, *(station for place in fed for station in place)]


def _reached(starts: Iterable[int], links: Mapping[int, list[int]]) -> set[int]:
    found = set(starts)
    frontier = list(found)
    while frontier:
        new = set(links[frontier.pop()]) - found
        found |= new
        frontier += new
    return found
