"""Adding the visits that a ``Subsystem`` reports to the stations' own."""

from __future__ import annotations

import math
from collections.abc import Mapping

from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.stations.stores import StoreStation
from desim.tracing.recording.tally import (
    IN_SERVICE,
    RENEGED,
    SERVED,
    WAITING,
    Entity,
    Tally,
    Visit,
)
from desim.tracing.subsystem import StationVisit, Subsystem


class SubsystemStation(TracedStation):
    """A whole subsystem as one place on the routes, so that entities stay themselves."""

    def __init__(
        self, subsystem: Subsystem, routes: RouteTracker, cutoff: float
    ) -> None:
        super().__init__(subsystem, routes, cutoff, keep_log=True)
        self.capacity.set(0, -math.inf)
        self.subsystem, self.entries = subsystem, list[Visit]()
        self._has_loops = False
        self.not_yet_seen: set[Entity] = set()

    @property
    def knows_entities(self) -> bool:
        """Whether entities can be followed through it."""
        subsystem = self.subsystem
        return (
            subsystem.has_processes and bool(subsystem.visits) and not self._has_loops
        )

    def enter(self) -> None:
        """The active process enters."""
        routes = self.routes
        carrier = routes.carrier(self.env.active_process)
        # Which stations a loop goes round decides what counts as one entity.
        self._has_loops |= bool(carrier.server and carrier.visit)
        self.entries.append(routes.move(carrier, self, routes.now))
        self.entries[-1].start(routes.now)

    def claim(self, stations: Mapping[str, TracedStation]) -> None:
        """Mark its stores as used, though nothing has been taken from them."""
        for name in self.subsystem.stations if self.subsystem.has_processes else ():
            if isinstance(store := stations.get(name), StoreStation):
                store.returns, store.ever_asked = store.deliveries + 1, True

    def add_visits(
        self,
        stations: Mapping[str, TracedStation],
        tallies: Mapping[TracedStation, Tally],
        end: float,
    ) -> None:
        """Close each visit that it reports in the tally of that station."""
        seen = set()
        for row in self.subsystem.visits() if self.subsystem.visits else ():
            if station := stations.get(row.station):
                known = row.entity < len(self.entries)
                entity = (
                    self.entries[row.entity].entity
                    if known
                    else self.routes.new_entity()
                )
                _close(
                    tallies[station], Visit.at(station, entity, row.requested), row, end
                )
                seen.add(row.entity)
        self.not_yet_seen = {
            visit.entity
            for number, visit in enumerate(self.entries)
            if visit.fresh and not visit.followed and number not in seen
        }


def _close(tally: Tally, visit: Visit, row: StationVisit, end: float) -> None:
    has_started, has_ended = row.started <= end, row.ended <= end
    visit.waited_before = visit.entity.waited
    if has_started:
        visit.started, outcome = row.started, SERVED if has_ended else IN_SERVICE
    else:
        outcome = RENEGED if has_ended else WAITING
    tally.close(visit, row.ended if has_ended else end, outcome)
