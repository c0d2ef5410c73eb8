"""Sending a part's entities to a stand-in, for one run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import simpy

from desim.core.model import Model
from desim.substitution.intercept import Arguments, Process, call_real, diverted
from desim.substitution.part import Part
from desim.substitution.protocol import Features, RunningStandIn
from desim.substitution.recording.arrival_scaling import PUT_LISTENERS
from desim.substitution.recording.attributes import (
    ITEM,
    assign,
    feature_traits,
    members,
    owners_of,
)
from desim.substitution.recording.calls import (
    active_environment,
    call_features,
    require_resource,
)
from desim.substitution.recording.stores import require_stores
from desim.substitution.station_lookup import StationLookup, number_stations
from desim.tracing.patching import Patches

Attach = Callable[[simpy.Environment], RunningStandIn]


class _Cut(BaseException):
    """Ends the real code at the release after which the stand-in takes over."""


@contextlib.contextmanager
def swapped(
    model: Model, part: Part, attach: Attach, features: Features
) -> Iterator[None]:
    """Within the block, ``attach(env)`` takes the place of the part."""
    patches = Patches()
    with contextlib.ExitStack() as stack:
        stack.callback(patches.undo)
        number_stations(patches)
        if part.target is None:
            lookup = _between_stores(part, attach, features, patches)
        else:
            calls = _Calls(part, attach, features)
            divert = calls.after_release if part.after else calls.whole
            stack.enter_context(diverted(model, part, divert))
            if not part.after:
                yield
                return
            lookup = StationLookup(patches, [part.after], calls.located)
        yield
        lookup.require()


class _Calls:
    def __init__(self, part: Part, attach: Attach, features: Features) -> None:
        self.part, self.attach, self.features = part, attach, features
        self.attached: dict[Any, RunningStandIn] = {}
        self.latest: Any = None
        self.approaching: dict[Any, Arguments] = {}

    def inside(self) -> RunningStandIn:
        if self.latest is None or self.latest.env._active_proc is None:
            env = active_environment()
            if env not in self.attached:
                self.attached[env] = self.attach(env)
            self.latest = self.attached[env]
        return self.latest

    def whole(self, code: CodeType, arguments: Arguments, scope: Any) -> Process:
        if self.features:
            arguments |= call_features(self.features, code, arguments)
        return self.inside().visit(arguments)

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
    part: Part, attach: Attach, features: Features, patches: Patches
) -> StationLookup:
    def located(env: simpy.Environment, *stores: Any) -> None:
        enter, leave = require_stores(part, *stores)
        send = attach(env).send
        # An unbounded store takes an item at once, so its put needs no new event.
        done = simpy.Event(env)
        done._ok, done._value, done.callbacks = True, None, None  # type: ignore[assignment]

        def put(item: Any) -> simpy.Event:
            arguments = {ITEM: item}
            if features:
                arguments |= feature_traits(features(item))
            send(arguments, leave.put)
            for listener in PUT_LISTENERS:
                listener(done, env)
            return done

        early, enter.items[:] = enter.items[:], []
        for item in early:
            put(item)
        enter.put = put

    return StationLookup(patches, [str(part.enter), str(part.leave)], located)
