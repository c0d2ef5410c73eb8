"""The stretches of a line of stores that ``Part(enter=, leave=)`` could take."""

from __future__ import annotations

from typing import NamedTuple

from desim.substitution.part import Part
from desim.tracing.records.run import RunRecord

MOST_STORES = 200


class Stretch(NamedTuple):
    """All between two stores, and how much of a run's work is done there."""

    part: Part
    visits: float  # of each passage
    share: float  # of the visits to all stations


def stretches(record: RunRecord) -> list[Stretch]:
    """The longest stretches that items enter only at one store, and leave only at one."""
    stations = record.stations
    stores = [
        n for n, s in stations.items() if s.kind == "store" and s.discipline != "pool"
    ]
    if len(stores) > MOST_STORES:
        return []
    heads = {n: [h for h, s in stations.items() if n in s.inflow] for n in stations}
    visits = {n: sum(s.tally.counts) * (not s.terminal) for n, s in stations.items()}
    found: dict[frozenset[str], Part] = {}
    for enter in stores:
        for leave in set(stores) - {enter}:
            if inside := _between(enter, leave, heads, record):
                found[inside] = Part(enter=enter, leave=leave)
    return [
        Stretch(part, made / visits[str(part.enter)], made / sum(visits.values()))
        for inside, part in found.items()
        if not any(inside < other for other in found)
        for made in [sum(visits[name] for name in inside)]
    ]


def _between(
    enter: str, leave: str, heads: dict[str, list[str]], record: RunRecord
) -> frozenset[str] | None:
    """The stations from ``enter`` up to ``leave``, if nothing else comes in or goes out."""
    inside = [enter]
    for name in inside:
        station = record.stations[name]
        if station.exits or station.splits or not heads[name]:
            return None
        inside += [head for head in heads[name] if head not in (*inside, leave)]
    tails = {tail for name in inside[1:] for tail in record.stations[name].inflow}
    last = set(record.stations[leave].inflow) - {None}
    return frozenset(inside) if last and tails | last <= {*inside} else None
