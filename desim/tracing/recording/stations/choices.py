"""Requests for the first free of several servers, which together are one visit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from simpy.events import Condition

if TYPE_CHECKING:
    from desim.tracing.recording.entities.carrier import Carrier
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Visit


class AlternativeRequests:
    """Alternative requests. The entity's route goes through the ``lead`` alone."""

    def __init__(self, carrier: Carrier, lead: Visit) -> None:
        self.carrier, self.lead = carrier, lead
        self.open = [lead]
        self._is_used = False

    def add(self, visit: Visit) -> None:
        """Take a request off the route, where it followed the one made before it."""
        visit.station.inflow[visit.tail] -= 1
        visit.followed, visit.holders = True, 0
        self.open.append(visit)
        self.lead.followed, self.lead.holders = False, 1
        self.carrier.visit = self.lead

    def granted(self, visit: Visit) -> None:
        """The first that is granted leads."""
        if self.lead.started is None:
            self._lead_with(visit)

    def withdraw(self, visit: Visit, now: float) -> bool:
        """End a request. True if it was only an alternative, and is not to be counted."""
        self.open.remove(visit)
        was_used = visit.started is not None and now > visit.started
        self._is_used |= was_used
        if was_used or not (self._is_used or self.open):
            return False
        if visit is self.lead and self.open:
            self._lead_with(min(self.open, key=lambda other: other.started is None))
        return True

    def _lead_with(self, visit: Visit) -> None:
        old = self.lead
        if self.carrier.visit is old and not old.followed and visit is not old:
            old.station.inflow[old.tail] -= 1
            visit.station.inflow[old.tail] += 1
            visit.tail, visit.fresh, visit.holders = old.tail, old.fresh, 1
            visit.followed, old.followed = False, True
            self.lead = self.carrier.visit = visit


def note_alternatives(
    condition: Condition, stations: Mapping[int, TracedStation]
) -> None:
    """Look for several requests or gets in a condition that waits for any one event."""
    events = [e for e in alternatives(condition) if hasattr(e, "resource")]
    if len(events) < 2:
        return
    placed = [
        (e, stations[id(e.resource)]) for e in events if id(e.resource) in stations
    ]
    for event, station in placed:
        if station.kind == "store":
            station.note_rivals(event, events)
    requests = [(e, s) for e, s in placed if s.kind == "resource" and e in s.tally.open]
    if len(requests) > 1:
        _make_choice(requests)


def alternatives(condition: Any) -> Iterator[Any]:
    """The events of ``a | b | c``, however it is nested."""
    if getattr(condition, "_evaluate", None) is Condition.any_events:
        for event in condition._events:
            yield from alternatives(event)
    else:
        yield condition


def _make_choice(requests: list[tuple[Any, TracedStation]]) -> None:
    first, station = requests[0]
    carrier, choice = (
        station.routes.carriers.get(first.proc),
        station.choices.get(first),
    )
    new = {e: s.tally.open[e] for e, s in requests if e not in s.choices}
    chain = [choice.lead, *new.values()] if choice else list(new.values())
    made_together = all(
        after.tail is before.station and after.requested == before.requested
        for before, after in itertools.pairwise(chain)
    )
    if len(chain) < 2 or carrier is None or carrier.visit is not chain[-1]:
        return
    if made_together:
        choice = choice or AlternativeRequests(carrier, chain[0])
        for visit in chain[1:]:
            choice.add(visit)
        for event, visit in new.items():
            visit.station.choices[event] = choice
            if visit.started is not None:
                choice.granted(visit)
