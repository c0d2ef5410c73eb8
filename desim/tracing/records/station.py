"""One station's totals in a traced run, and its row of the station table."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import Any

from desim.tracing.recording.tally import IN_SERVICE, OUTCOMES, PREEMPTED, SERVED, Tally

COLUMNS = (
    *("kind", "capacity", "requests", "served"),
    *("mean_wait", "mean_hold", "mean_queue", "utilization"),
    *OUTCOMES[1:],
    "downtime",
)
_OF_THE_QUEUE = ("mean_wait", "mean_queue", "waiting", "reneged")


@dataclasses.dataclass
class StationRecord:
    """One station's sums.

    Attributes:
        servers: The processes that take items from a store.
        terminal: Whether it is a store that nothing takes from.
        lost: The items that went to the get of a process that had ended.
        hidden_queue: Whether entities wait for it out of sight.
        has_unseen_edits: Whether that is because it was changed by hand.
        unknown_hold: Whether a worker that took from it may have been idle since.
        has_goods: Whether passing customers use up what is delivered to a store.
        has_passers: Whether a list of events has let anyone through at once.
        closed_by: The functions whose requests are downtime.
        maybe_work: Those of them that may be vehicles instead.
        maybe_breaks: The functions that count as customers, but may be breaks.
        visits: How many should be on the routes, by the count of SimPy's own events.
        used, offered, down: Areas: capacity times time.
        inflow: Moves to here by the station they came from; None is the source.
        units: The amounts that those moves brought to a container.
        unit: The mean amount that is taken from a container; 1 elsewhere.
        uneven_moves: How many such amounts have left, if they were not all alike.
    """

    kind: str
    discipline: str
    capacity: float
    servers: int
    terminal: bool
    lost: int
    hidden_queue: bool
    has_unseen_edits: bool
    unknown_hold: bool
    has_goods: bool
    has_passers: bool
    closed_by: list[str]
    maybe_work: list[str]
    maybe_breaks: list[str]
    tally: Tally
    visits: int
    used: float
    offered: float
    down: float
    inflow: collections.Counter[str | None]
    units: collections.Counter[str | None]
    unit: float
    uneven_moves: int | None
    exits: int
    splits: int
    joins: int

    def add(self, other: StationRecord) -> None:
        """Take in the sums of a like station, or of this one in another run."""
        self.tally.add(other.tally)
        for name in ("visits", "used", "offered", "down", "exits", "splits", "joins"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.inflow.update(other.inflow)
        self.units.update(other.units)
        self.hidden_queue |= other.hidden_queue
        self.unknown_hold |= other.unknown_hold
        self.has_unseen_edits |= other.has_unseen_edits
        self.has_goods |= other.has_goods
        self.has_passers |= other.has_passers
        if other.uneven_moves is not None or other.unit != self.unit:
            self.uneven_moves = -1  # no edge has them all
        for name in ("closed_by", "maybe_work", "maybe_breaks"):
            functions = getattr(self, name) + getattr(other, name)
            setattr(self, name, list(dict.fromkeys(functions)))

    @property
    def sees_only_queued(self) -> bool:
        """Whether it is a list of events that those who need not wait never enter."""
        return self.kind == "events" and not self.has_passers

    def statistics(self, duration: float) -> dict[str, Any]:
        """A row of the station table. A mean over nothing is NaN."""
        tally, counts = self.tally, self.tally.counts
        started = counts[SERVED] + counts[IN_SERVICE] + counts[PREEMPTED]
        row: dict[str, Any] = {
            "kind": self.kind,
            "capacity": self.capacity,
            "requests": sum(counts),
            "mean_wait": ratio(tally.wait, started),
            "mean_hold": ratio(tally.hold, counts[SERVED]),
            "mean_queue": ratio(tally.wait + tally.other_queue, duration),
            "utilization": ratio(self.used, self.offered - self.down),
            "downtime": ratio(self.down, self.offered) if self.down else 0.0,
            **dict(zip(OUTCOMES, counts, strict=True)),
        }
        if self.hidden_queue:
            row |= dict.fromkeys(_OF_THE_QUEUE, math.nan)
        is_share = -1e-9 <= row["utilization"] <= 1 + 1e-9
        if self.maybe_work or self.has_unseen_edits or not is_share:
            row["utilization"] = math.nan
        if self.maybe_work:
            row["downtime"] = math.nan
        if self.maybe_breaks:
            row |= dict.fromkeys(COLUMNS[2:], math.nan)
        if self.kind == "events" or self.unknown_hold:
            row["mean_hold"] = math.nan
        return {name: row[name] for name in COLUMNS}

    def design(self, visits: float, rate: float) -> dict[str, Any]:
        """Its node's attributes, given its ``visits`` for each arrival and their ``rate``."""
        served = self.tally.counts[SERVED]
        service = ratio(self.tally.service, served if self.kind != "events" else 0)
        variance = ratio(self.tally.service_squares, served) - service**2
        design = {
            "kind": self.kind,
            "discipline": self.discipline,
            "capacity": self.capacity,
            "service": service,
            "service_cv": round(ratio(math.sqrt(max(variance, 0.0)), service), 6),
            "visits": visits,
        }
        servers = self.capacity
        if self.kind != "resource" and self.discipline != "pool":
            servers = design["servers"] = self.servers or math.nan
        if self.down:
            servers *= 1 - self.down / self.offered
        if self.down and not self.maybe_work:
            design["downtime"] = ratio(self.down, self.offered)
        return design | {"load": ratio(rate * visits * service, servers)}


def ratio(top: float, bottom: float) -> float:
    """The quotient; NaN unless the divisor is positive and finite."""
    return top / bottom if 0 < bottom < math.inf else math.nan
