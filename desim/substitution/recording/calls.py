"""Watching a part that is a generator function, or the rest of one."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple

import simpy
from simpy.events import Interruption
from simpy.resources.resource import Request

from desim.substitution.effects.signals import START
from desim.substitution.effects.tracker import Note
from desim.substitution.interception.diversion import (
    Arguments,
    Process,
    arguments_of,
    call_real,
    unpacked,
)
from desim.substitution.part import Part
from desim.substitution.recording.attributes import RESULT, feature_traits
from desim.substitution.recording.itinerary import is_plain
from desim.substitution.recording.queues import QueueWatcher
from desim.substitution.recording.sent_signals import SentSignal
from desim.substitution.recording.visits import OpenPassage, waiting_for

ARGUMENT = "<argument>"  # the key of a result that is one of the arguments


class _Strike(NamedTuple):
    """An interrupt from outside, and the entity's notes and steps when it came."""

    notes: int
    sender: Any
    was_waiting: bool
    steps: tuple[list[Any], list[float], list[float]]


class CallWatcher(QueueWatcher):
    """An entity is inside from a call of the function until it returns."""

    def __init__(self, part: Part, features: Callable[..., Any] | None) -> None:
        super().__init__(part)
        self.features, self.calls, self._qualified = features, 0, ""
        self._cuts: set[Any] = set()
        self._approaching: dict[Any, tuple[CodeType, Arguments, Any]] = {}
        self._requests: dict[Any, list[Any]] = {}
        self._struck: dict[OpenPassage, _Strike] = {}
        self._started: list[tuple[OpenPassage, float]] = []  # a successor: who, when

    def located(self, env: Any, *stations: Any) -> None:
        self._cuts.add(require_resource(self.part, stations[0]))

    def divert(self, code: CodeType, arguments: Arguments, scope: Any) -> Process:
        """Run the real generator, and note when the entity enters and leaves."""
        process = active_environment().active_process
        real = call_real(code, arguments, scope)
        if process in self.inside or process in self._approaching:  # it calls itself
            return (yield from real)
        self.calls, self._qualified = self.calls + 1, code.co_qualname
        if "Interrupt" in code.co_names:
            self.findings.handlers.add(code.co_name)
        if self.part.after:
            self._approaching[process] = code, arguments, scope
        else:
            self._enter(process, code, arguments, scope)
        try:
            result = yield from real
        except Exception as error:
            self._leave(process, arguments, error, raised=True)
            raise
        self._leave(process, arguments, result, raised=False)
        return result

    def _enter(self, process: Any, code: CodeType, arguments: Any, scope: Any) -> None:
        visit = self.inside[process] = self.begin(process.env, arguments, scope)
        if self.features:
            visit.traits |= call_features(self.features, code, arguments)
        self.log.searches.search.read(code)
        self.opened(process, visit)

    def _put(self, event: Any) -> None:
        if self.exchanges.is_one(event) and self._is_delivery(event):
            return
        super()._put(event)
        if event.proc in self._approaching and isinstance(event, Request):
            self._requests.setdefault(event.proc, []).append(event)
        elif isinstance(event.resource, simpy.Store):
            self._gave_back(event, event.triggered)

    def _get(self, event: Any) -> None:
        if self.exchanges.is_one(event):
            self.exchanges.made(event)
        super()._get(event)

    def _is_delivery(self, event: Any) -> bool:
        """Note a put. It may be an entity's last act, where the part takes nothing."""
        visit, station = self.inside[event.proc], event.resource
        path = self.exchanges.made(event, (visit, station) in self.holders.values())
        if station in self.used or not (event.triggered and path):
            return False
        self.sent.append(SentSignal(visit, visit.env.now, path, station=station))
        return True

    def _released(self, event: Any) -> None:
        super()._released(event)
        self._gave_back(event, event.request.triggered)

    def _gave_back(self, event: Any, done: bool) -> None:
        if event.resource in self._cuts and event.proc in self._approaching:
            for request in self._requests.pop(event.proc, ()):
                if request in request.resource.users:
                    self.obstruct("begins while {} is still held", request.resource)
            if done:
                self._enter(event.proc, *self._approaching.pop(event.proc))

    def woken(self, visit: OpenPassage, event: Any) -> None:
        self.exchanges.woken(visit, event, self.used_outside)
        if isinstance(event, Interruption) and not getattr(event, "from_part", False):
            # Keep the steps as they stand, in case the entity now leaves.
            known = len(visit.steps)
            visit.cut_short()
            steps = visit.steps[:], visit.amounts[:], visit.times[:]
            del visit.steps[known:], visit.amounts[known:], visit.times[known + 1 :]
            sender, is_waiting = vars(event).get("sender"), bool(visit.waiting)
            self._struck[visit] = _Strike(len(visit.notes), sender, is_waiting, steps)
        super().woken(visit, event)

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        if visit and visit is self.log.current and visit.outcome == "inside":
            successors = [each for each in visit.children if self._is_successor(each)]
            if self._hand_over(visit, successors):
                self._started.append((visit, visit.env.now))
        super().closed(process, visit)
        if visit and (struck := self._struck.pop(visit, None)):
            self._note_reaction("absorbed", struck)
            self.outside.touches(struck.sender, self)

    def _leave(self, process: Any, arguments: Any, result: Any, raised: bool) -> None:
        self._approaching.pop(process, None)
        self._requests.pop(process, None)
        if not (visit := self.inside.get(process)):
            return
        struck = self._struck.pop(visit, None)
        self._hand_over(visit, visit.children)
        self.closed(process, visit)
        del self.inside[process]
        for key, (holder, station) in [*self.holders.items()]:
            if holder is visit and isinstance(station, simpy.Store):
                self.exchanges.kept.add(station)
                del self.holders[key]
                self.crowd[visit.env, station] -= 1
            elif holder is visit:
                self.obstruct("still holds {} when an entity leaves", station)
        if raised and not (struck and isinstance(result, simpy.Interrupt)):
            self.obstruct(f"raises {type(result).__name__}")
        if not raised:
            visit.notes += [
                Note(len(visit.steps), (RESULT,), key, value, root=(RESULT,))
                for key, value in self._unpack(result, arguments)
            ]
        outcome = "interrupted" if raised else "recalled" if struck else "left"
        if struck:
            self._note_reaction(outcome, struck)
            visit.steps, visit.amounts, visit.times = struck.steps
            for note in visit.notes[struck.notes :]:
                note.position = -1
        self.end(visit, outcome)

    def _note_reaction(self, reaction: str, struck: _Strike) -> None:
        findings = self.findings
        findings.reactions.add(reaction)
        (findings.in_queues if struck.was_waiting else findings.in_delays).add(reaction)

    def _is_successor(self, child: Any) -> bool:
        """Whether a process runs the part's own function, and nobody waits for it."""
        name = child._generator.gi_code.co_qualname
        return name == self._qualified and not any(waiting_for(child))

    def _hand_over(self, visit: OpenPassage, children: Sequence[Any]) -> bool:
        """Give to the rest of the model some processes that an entity has just started."""
        found = False
        for child in children:
            generator = child._generator
            if inspect.getgeneratorstate(generator) == inspect.GEN_CREATED:
                function = visit.tracker.function_with(generator.gi_code)
                call = child.env, arguments_of(generator)
                if function and self.log.signal(START, function, call):
                    del self.inside[child]
                    self.meter.children.pop(child, None)
                    found = True
        visit.children.clear()
        return found

    def finish(self) -> Any:
        if any(visit.left > time for visit, time in self._started):
            phrase = "starts another entity before its end"
            self._obstacles.of_process.add((phrase, None))
        return super().finish()

    def _unpack(self, result: Any, arguments: Arguments) -> list[tuple[Any, Any]]:
        """A result as plain values: under None, positions in a tuple, or text keys."""
        if is_plain(result):
            return [] if result is None else [(None, result)]
        for name, value in arguments.items():
            if value is result:
                return [(ARGUMENT, name)]
        pairs = list(enumerate(result)) if type(result) is tuple else []
        if type(result) is dict and all(isinstance(key, str) for key in result):
            pairs = list(result.items())
        if not (pairs and all(is_plain(value) for _, value in pairs)):
            self.obstruct(
                f"returns a {type(result).__name__}, not a number, a category, or a "
                "tuple or dict of them"
            )
            return []
        return pairs


def call_features(
    features: Callable[..., Any], code: CodeType, arguments: Arguments
) -> dict[str, Any]:
    """Call ``features`` as the part's function was, or with the arguments it names."""
    if names := _named_by(features, code):
        return feature_traits(features(*[arguments[name] for name in names]))
    positional, named = unpacked(code, arguments)
    return feature_traits(features(*positional, **named))


@functools.lru_cache(maxsize=32)
def _named_by(features: Callable[..., Any], code: CodeType) -> list[str]:
    """The arguments that ``features`` takes, or none if it takes the whole call."""
    signature = inspect.signature(features)
    own = list(signature.parameters.values())
    names = list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    plain = [p.name for p in own if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(plain) == len(own) and set(plain) <= set(names):
        return plain
    for given in (names, names[1:] if names[:1] == ["self"] else names):
        with contextlib.suppress(TypeError):
            signature.bind(*given[: len(given) - code.co_kwonlyargcount])
            return [] if given is names else given
    if len(plain) < len(own):
        return []
    raise TypeError(
        f"features takes {signature}, but {code.co_name} is called with "
        f"({', '.join(names)}); take all of those, or some of them by name"
    )


def require_resource(part: Part, station: Any) -> Any:
    """The station that ``after`` names, whose servers must be given back."""
    if not isinstance(station, simpy.Resource | simpy.Store):
        raise TypeError(
            f"after={part.after!r} is a {type(station).__name__}; name a Resource, or "
            "a Store of staff"
        )
    return station


def active_environment() -> Any:
    """The Environment whose process is running the caller."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name == "_resume":
            process = frame.f_locals.get("self")
            if isinstance(process, simpy.Process):
                return process.env
        frame = frame.f_back
    raise RuntimeError("the part's function was run outside any SimPy process")
