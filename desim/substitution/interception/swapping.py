"""Sending a part's entities to a stand-in, for one run."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import simpy

from desim.core.model import Model
from desim.substitution.effects.paths import SCOPE, SENDER, SERVERS
from desim.substitution.effects.servers import Servers
from desim.substitution.interception.clock import scalar_delays
from desim.substitution.interception.diversion import (
    Arguments,
    Process,
    call_real,
    diverted,
)
from desim.substitution.part import Part
from desim.substitution.protocol import Features, RunningStandIn
from desim.substitution.recording.attributes import (
    ENVIRONMENT,
    assign,
    members,
    ordinal,
    owners_of,
)
from desim.substitution.recording.calls import (
    active_environment,
    call_features,
    require_resource,
)
from desim.substitution.recording.stores import require_stores
from desim.substitution.stations import ends
from desim.substitution.stations.lookup import StationLookup, number_stations
from desim.substitution.stations.readings import answer_readings
from desim.substitution.stations.ties import TiedStations, Ties
from desim.tracing.patching import Patches
from desim.tracing.subsystem import Subsystem

Attach = Callable[[simpy.Environment], RunningStandIn]


class _Cut(BaseException):
    """Ends the real code at the release after which the stand-in takes over."""


@contextlib.contextmanager
def swapped(
    model: Model, part: Part, attach: Attach, features: Features, ties: Ties
) -> Iterator[Attachments]:
    """Within the block, ``attach(env)`` takes the place of the part."""
    patches, attached = Patches(), Attachments(attach, ties, part)
    tied = TiedStations(ties, attached.running, are_lanes=part.target is None)
    with contextlib.ExitStack() as stack:
        stack.callback(patches.undo)
        number_stations(patches)
        if ties.array_delays:
            scalar_delays(patches)
        if ties.polled:
            answer_readings(patches, tied.answer)
        if part.target is None:
            located = _between_stores(part, attached, features, tied, patches)
        else:
            calls = _Calls(part, attached, features, tied)
            divert, located = (
                calls.after_release if part.after else calls.whole,
                calls.located,
            )
            stack.enter_context(diverted(model, part, divert))
        wanted = [*filter(None, [part.after, part.enter, part.leave])]
        if not (wanted or ties.sized or ties.competing):
            yield attached
            return
        lookup = StationLookup(patches, wanted, located, tied.named)
        yield attached
        lookup.require()


class Attachments:
    """The stand-in of each Environment, which is made when it is first needed."""

    def __init__(self, attach: Attach, ties: Ties, part: Part) -> None:
        self.ties, self._attach, self._part = ties, attach, part
        self.stand_ins: dict[Any, Any] = {}
        self.subsystems: dict[Any, Subsystem] = {}
        self.ordinals: dict[Any, str] = {}

    def running(self, env: Any) -> Any:
        """The one at work in an Environment."""
        if env not in self.stand_ins:
            running: Any = self._attach(env)
            self.stand_ins[env], ties = running, self.ties
            visits = running.station_visits if ties.followed else None
            has_processes = self._part.target is not None
            subsystem = Subsystem(env, ties.stations, visits, has_processes)
            self.subsystems[env] = subsystem
            if ties.stations:
                subsystem.open()
            if ties.followed and (subsystem.is_traced or ties.polled):
                running.follow_stations()
        return self.stand_ins[env]


class _Calls:
    def __init__(
        self, part: Part, attached: Attachments, features: Features, tied: TiedStations
    ) -> None:
        self.part, self.attached, self.features = part, attached, features
        self.tied, self.ordinal = tied, ""
        self.latest: Any = None
        self.traced: Subsystem | None = None
        self.approaching: dict[Any, Arguments] = {}

    def inside(self) -> RunningStandIn:
        if self.latest is None or self.latest.env._active_proc is None:
            self.latest = self.attached.running(active_environment())
            subsystem = self.attached.subsystems[self.latest.env]
            self.traced = subsystem if subsystem.is_traced else None
            self.ordinal = ordinal(self.latest.env, self.attached.ordinals)
            self.tied.resize(self.latest)
        return self.latest

    def whole(self, code: CodeType, arguments: Arguments, scope: Any) -> Process:
        if self.features:
            arguments |= call_features(self.features, code, arguments)
        arguments[SCOPE], running = scope, self.inside()
        arguments[ENVIRONMENT] = self.ordinal
        arguments[SENDER] = running.env.active_process
        if self.traced:
            self.traced.enter()
        return running.visit(arguments)

    def after_release(
        self, code: CodeType, arguments: Arguments, scope: Any
    ) -> Process:
        process = self.inside().env.active_process
        self.approaching[process] = arguments
        try:
            return (yield from call_real(code, arguments, scope))
        except _Cut as cut:
            for owner, kept in cut.args:  # a `finally` block has run too early
                for key, value in kept.items():
                    if members(owner).get(key) is not value:
                        assign(owner, key, value)
        finally:
            self.approaching.pop(process, None)
        return (yield from self.whole(code, arguments, scope))

    def located(self, env: simpy.Environment, station: Any) -> None:
        is_store = isinstance(require_resource(self.part, station), simpy.Store)
        method = "put" if is_store else "release"
        real = getattr(station, method)

        def give_back(*args: Any, **kwargs: Any) -> Any:
            event = real(*args, **kwargs)
            given = event if is_store else [*args, *kwargs.values()][0]
            if env.active_process in self.approaching and given.triggered:
                owners = owners_of(self.approaching.pop(env.active_process)).values()
                raise _Cut(*((owner, dict(members(owner))) for owner in owners))
            return event

        setattr(station, method, give_back)


def _between_stores(
    part: Part,
    attached: Attachments,
    features: Features,
    tied: TiedStations,
    patches: Patches,
) -> Callable[..., None]:
    servers: dict[Any, Servers] = collections.defaultdict(Servers)
    starts: dict[Any, float] = {}

    def make(inner: Callable[..., None]) -> Callable[..., None]:
        def __init__(process: Any, env: Any, generator: Any) -> None:
            inner(process, env, generator)
            if starts.setdefault(env, env._now) == env._now and not patches.undone:
                servers[env].add(process)

        return __init__

    def located(env: simpy.Environment, *stores: Any) -> None:
        enter, leave = require_stores(part, *stores)
        running = attached.running(env)
        tied.resize(running)
        common = {SERVERS: servers[env], ENVIRONMENT: ordinal(env, attached.ordinals)}
        ends.connect(running, enter, leave, common, features, str(part.leave))

    patches.wrap(simpy.Process, "__init__", make)
    return located
