"""What an entity sees of the queues on entry, as traits that can set its class.

One kind is the count at a station, for a threshold such as ``len(desk.queue) > 5``. The
other is the shortest of some queues. A trait's name says how it is worked out.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from desim.substitution.recording.itinerary import QUIT, SEIZE, Passage
from desim.substitution.runs import RecordedRun
from surrogate.standin.effects.rules import COUNTS
from surrogate.standin.inputs import COUNT_AT, MAX_QUEUES

SHORTEST = "<shortest>"  # with JSON: what is counted, and the stations as ties go
FEWEST, NEARLY_ALL = 30, 0.98  # passages that show a rule, and the share that follow it


def queue_traits(
    names: Iterable[str], counts: Mapping[str, int], servers: Mapping[str, float]
) -> dict[str, Any]:
    """The values of those of some traits that are of queues."""
    found: dict[str, Any] = {}
    for name in names:
        if name.startswith(COUNT_AT):
            found[name] = counts[name.removeprefix(COUNT_AT)]
        elif name.startswith(SHORTEST):
            how, *stations = _rule(name)
            lengths = [COUNTS[how](counts[at], servers.get(at, 1)) for at in stations]
            found[name] = stations[lengths.index(min(lengths))]
    return found


def shown(name: str) -> str:
    """A trait's name for a message."""
    if name.startswith(SHORTEST):
        return f"the shortest of {len(_rule(name)) - 1} queues"
    return name.replace(COUNT_AT, "the count at ")


def stations_in(names: Collection[str]) -> list[str]:
    """The stations whose counts some traits need."""
    found = [name.removeprefix(COUNT_AT) for name in names if name.startswith(COUNT_AT)]
    found += [at for n in names if n.startswith(SHORTEST) for at in _rule(n)[1:]]
    return [*dict.fromkeys(found)]


@functools.lru_cache(maxsize=256)
def _rule(name: str) -> list[str]:
    return list(json.loads(name.removeprefix(SHORTEST)))


def with_queue_traits(runs: Sequence[RecordedRun]) -> list[RecordedRun]:
    """The runs with the traits of the queues that the part looks at on entry."""
    by_seen = collections.defaultdict(list)
    for run in runs:
        for passage in run.passages:
            by_seen[frozenset(_seen(passage))].append((passage, run.servers))
    stations = sorted(set().union(*by_seen), key=_natural)
    if not 0 < len(stations) <= MAX_QUEUES:
        return list(runs)
    names: list[str] = []
    for seen, own in by_seen.items():
        rules = _rules([at for at in stations if at in seen], own)
        names += filter(None, [next(rules, None)])
    names += [COUNT_AT + at for at in stations if at not in stations_in(names)]

    def marked(passage: Passage, run: RecordedRun) -> Passage:
        traits = queue_traits(names, _counts(passage, stations), run.servers)
        return dataclasses.replace(passage, traits=passage.traits | traits)

    return [
        dataclasses.replace(run, passages=[marked(each, run) for each in run.passages])
        for run in runs
    ]


def _seen(passage: Passage) -> Mapping[str, tuple[int, float]]:
    return (passage.readings or {}).get(0, {})


def _counts(passage: Passage, stations: Iterable[str]) -> dict[str, int]:
    seen = _seen(passage)
    return {
        at: seen[at][0] if at in seen else passage.crowd.get(at, 0) for at in stations
    }


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _rules(
    stations: list[str], passages: Sequence[tuple[Passage, Mapping[str, float]]]
) -> Iterator[str]:
    """The names of the traits that give the station which each entity went to."""
    choices = [
        (passage.shape[0][1], _counts(passage, stations), servers)
        for passage, servers in passages[:: len(passages) // 2_000 + 1]
        if passage.shape and passage.shape[0][0] in (SEIZE, QUIT)
    ]
    visits = collections.Counter(station for station, *_ in choices)
    if len(choices) < FEWEST or len(visits) < 2:
        return
    busiest_first = sorted(stations, key=lambda station: -visits[station])
    for order in (stations, stations[::-1], busiest_first):
        for how in ("waiting", "present"):
            name = SHORTEST + json.dumps([how, *order])
            hits = sum(
                queue_traits([name], counts, servers)[name] == at
                for at, counts, servers in choices
            )
            if hits >= NEARLY_ALL * len(choices):
                yield name
