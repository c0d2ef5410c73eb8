"""Servers that fail one by one. Each has a clock for each cause, and one timer."""

from __future__ import annotations

import math

from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import servers, state, timers
from desim.models.queueing.compiled.state import (
    Record,
    clock_at,
    integer_at,
    server_at,
    station_at,
)

UP, REPAIR, FIRST, INTERRUPTS, WIDTH = range(5)  # a cause's entries among the numbers


@inlined
def start_server(run: Record, index: int) -> None:
    """Make a server new, at the start of a replication."""
    server = server_at(run, index)
    station, first = station_at(run, server.station), math.inf
    server.busy = server.down = server.overdue = 0
    server.setting, server.idle_since = state.NONE, 0.0
    for cause in range(station.causes):
        spell = integer_at(run, station.first_cause + cause * WIDTH + FIRST)
        time, station.up_rng = state.drawn(run, spell, station.up_rng)
        clock_at(run, server.clocks + cause).value, first = time, min(first, time)
    if station.causes:
        server.timer = timers.start(run, first, plan.BREAK, index, index)


@outlined
def review(run: Record, index: int) -> None:
    """End any repair. Begin one that is due and may begin, or wait for the next."""
    server, now = server_at(run, index), run.now
    station = station_at(run, server.station)
    server.down = server.overdue = 0
    time, phase = math.inf, plan.BREAK
    for cause in range(station.causes):
        clock, at = (
            clock_at(run, server.clocks + cause),
            station.first_cause + cause * WIDTH,
        )
        if clock.value > now:
            time = min(time, clock.value)
        elif server.busy and not (
            integer_at(run, at + INTERRUPTS)
            and servers.postpone(run, station, 0.0, index, -1.0)
        ):
            server.overdue = 1
        else:
            spell = integer_at(run, at + REPAIR)
            repair, station.repair_rng = state.drawn(run, spell, station.repair_rng)
            up, station.up_rng = state.drawn(
                run, integer_at(run, at + UP), station.up_rng
            )
            if server.busy:
                servers.postpone(run, station, repair, index, -1.0)
            server.down, time, phase = 1, now + repair, plan.MEND
            clock.value = time + up
            break
    timers.reset(run, server.timer, time, phase, index, index)
    count_working(run, station)


@outlined
def count_working(run: Record, station: Record) -> None:
    """Count the servers on shift, less those that stand broken with no job."""
    working, broken, station.interrupted = station.on_shift, 0.0, 0.0
    for index in range(station.first_server, station.end_server):
        server = server_at(run, index)
        if server.down:
            broken += 1.0
            station.interrupted += server.busy
            working -= (
                not server.busy and index - station.first_server < station.on_shift
            )
    station.broken_share = broken / max(station.end_server - station.first_server, 1)
    station.working = 0.0 if station.down else working
