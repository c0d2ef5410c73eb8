"""Stations whose work is done where SimPy cannot see it, as by a stand-in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import simpy


class StationVisit(NamedTuple):
    """One visit. ``entity`` counts the entries; what has not happened is NaN."""

    entity: int
    station: str
    requested: float
    started: float
    ended: float


@dataclasses.dataclass(eq=False)
class Subsystem:
    """Tells any running trace of such stations. Without a trace it does nothing.

    Attributes:
        stations: Their names.
        visits: Gives the visits so far. Without it, the stations have no statistics.
        has_processes: Whether its entities are processes, and not items in stores.
        is_traced: Whether a trace has heard ``open``.
    """

    env: simpy.Environment
    stations: Collection[str]
    visits: Callable[[], Iterable[StationVisit]] | None
    has_processes: bool
    is_traced: bool = False

    def open(self) -> None:
        """Say that it is there."""

    def enter(self) -> None:
        """Say that an entity enters, which is the active process."""
