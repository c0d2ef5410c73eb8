"""What every stand-in does in an Environment: entities enter, wait, and are let out."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np
from simpy import Environment, Event, Interrupt

from desim.core.errors import warn
from desim.substitution.effects.paths import ADMISSION, TAKEN
from desim.substitution.recording.attributes import FEATURE, ITEM, trait
from desim.substitution.recording.itinerary import Findings, is_number
from desim.substitution.runs import Recording
from desim.tracing.subsystem import StationVisit
from surrogate.encoding.domain import ExtrapolationWarning
from surrogate.standin.effects.applying import Setter, is_open, value_of
from surrogate.standin.effects.rules import (
    READINGS,
    Effect,
    EffectRule,
    stations_counted,
    traits_read,
)
from surrogate.standin.timers import Timer

Arguments = dict[str, Any]

CHECK_EVERY = 16  # entities, between looks at the load
LONG_QUEUE = 500  # of events; a run with so many to come is far from its end
LONGER = 1.25  # than the longest on record, for runs that differ in length by chance
PAST_THE_END = (
    "may depend on the time or a count, and is run past the end of its records"
)


@dataclasses.dataclass(frozen=True)
class Seen:
    """The traffic on record: the offered loads, and the most entities inside at once.

    ``covers_more`` is true if heavier traffic is computed, and not learned. ``until`` is
    the time after which the part may do something new.
    """

    load: float = math.inf
    crowd: float = math.inf
    lightest: float = 0.0
    covers_more: bool = False
    until: float = math.inf

    def within(self, recording: Recording) -> Seen:
        """The same, only as long as the records if the part's code may heed their length."""
        if not recording.findings.ages:
            return self
        end = max(run.end for run in recording.runs)
        return dataclasses.replace(self, until=float(LONGER * end))


@dataclasses.dataclass(frozen=True)
class RunContext:
    """Where a stand-in works.

    Without ``seen`` it gives no warnings. If ``log`` is a list, that gets each entity's
    time of entry and of leaving, or NaN.
    """

    env: Environment
    rng: np.random.Generator
    findings: Findings = dataclasses.field(default_factory=Findings)
    name: str = ""
    seen: Seen | None = None
    log: list[list[float]] | None = None


class StandInRun:
    """A stand-in at work. A subclass decides when entities leave.

    ``work`` is the time that an entity takes of the bottleneck, ``interrupt_effects`` has
    what some interrupted entities wrote, and ``rules`` are those of all the others.
    """

    crowd_margin = 3.0  # how many times the largest crowd on record is not far more

    def __init__(
        self,
        context: RunContext,
        work: float,
        interrupt_effects: Sequence[Sequence[Effect]] = (),
        rules: Sequence[EffectRule] = (),
    ) -> None:
        self.env, self.context, self.log = context.env, context, context.log
        self.work, self.interrupt_effects = work, interrupt_effects
        self.chance, self.setter = _uniforms(context.rng).__next__, Setter()
        self.present: dict[int, tuple[Any, Arguments, Any]] = {}
        self.timer: Any = None
        self.due, self.entries, self.began = math.inf, 0, context.env.now
        self.deadlocked, self._latest = False, -math.inf
        self.warned: set[str] = set()
        self.outside: list[str] = []
        self.servers: dict[str, float] = {}
        self.admits = any(rule.owner == ADMISSION for rule in rules)
        self.counted = {name for r in rules for name in stations_counted(r.measure)}
        self.noted = [n for n in traits_read(rules) if not n.startswith(TAKEN)]

    def visit(self, arguments: Arguments) -> Generator[Event, Any, Any]:
        """Stay inside; return what the replaced function would."""
        event, entered = Event(self.env), self.env._now
        slot = self.send(arguments, event)
        while True:
            try:
                return (yield event)
            except Interrupt:
                reactions = self.context.findings.reaction(self._is_waiting(slot))
                if "absorbed" in reactions:
                    continue  # what it cost the original is in the recorded times
                result = self._interrupted(slot, entered)
                if "recalled" in reactions:
                    return result
                raise

    def send(self, arguments: Arguments, deliver: Any) -> int:
        """Take in an entity. When it leaves, an event fires or a function gets it."""
        raise NotImplementedError

    def run_until(self, time: float) -> None:
        """Let out all who are due by a time, where nothing else uses the clock."""
        while self.due <= time < math.inf:
            self.env._now = self.due
            self.env._queue.clear()
            self._wake(self.timer)
        self.env._now = time

    def resize(self, station: str, servers: float) -> None:
        """Give a station the servers that it has in this run."""
        self.servers[station] = servers

    def follow_stations(self) -> None:
        """Keep track from now on of who is at each station."""
        raise NotImplementedError

    def count_at(self, station: str) -> int:
        """How many wait or are served at a station."""
        raise NotImplementedError

    def station_visits(self) -> Iterator[StationVisit]:
        """All the visits to its stations so far."""
        raise NotImplementedError

    def _is_waiting(self, slot: int) -> bool | None:
        """Whether an entity is in a queue, if that is known."""
        return None

    def _count_now(self, station: str) -> int:
        """Like ``count_at``, in the midst of a step."""
        return self.count_at(station)

    def _note_traits(self, arguments: Arguments) -> None:
        """Rules were learned from traits on entry, which may have changed when they apply."""
        for name in self.noted:
            arguments[name] = trait(arguments, name)

    def _give_readings(self, arguments: Arguments) -> None:
        """Let an entity's rules read the counts at its stations: on entry, or later."""
        found = {station: self.count_at(station) for station in self.counted}

        def readings(stations: Sequence[str], back: int | None) -> tuple[int, float]:
            count = found.__getitem__ if back is None else self._count_now
            servers = sum(self.servers.get(name, 0) for name in stations)
            return sum(map(count, stations)), servers

        arguments[READINGS] = readings

    def _wake(self, timer: Event) -> None:
        """Do what is due, if this is the latest timer."""
        raise NotImplementedError

    def _remove(self, slot: int) -> None:
        """Forget an entity that was interrupted."""
        raise NotImplementedError

    def _wake_at(self, due: float) -> None:
        """SimPy cannot cancel a timeout, so any earlier one stays and is ignored."""
        self.due, self.timer = due, None
        if due < math.inf:
            self.timer = Timer(self.env, due, self._wake)
            self._latest = due if due > self._latest else self._latest
        elif (
            self._latest > self.env._now and len(queue := self.env._queue) < LONG_QUEUE
        ):
            # A run that ends when nothing is left to do must not wait for those.
            queue[:] = [entry for entry in queue if entry[-1].callbacks != [self._wake]]
            heapq.heapify(queue)
            self._latest = -math.inf

    def _admit(self, slot: int, arguments: Arguments, deliver: Any) -> None:
        entry = None
        if self.log is not None:
            self.log.append(entry := [self.env._now, math.nan])
        self.present[slot] = deliver, arguments, entry
        if not self.entries:
            self.began = self.env._now
        self.entries += 1
        if not self.entries % CHECK_EVERY:
            self._check_load()

    def _release(self, slot: int, result: Any = None, lost: bool = False) -> None:
        deliver, arguments, entry = self.present.pop(slot)
        if entry:
            entry[1] = self.env._now
        if type(deliver) is not Event:
            if deliver and not lost:
                deliver(arguments[ITEM])
        elif self.env._active_proc or not deliver.callbacks:
            deliver.succeed(result)
        else:  # resuming the entity from here saves an event of its own
            deliver._ok, deliver._value = True, result
            callbacks, deliver.callbacks = deliver.callbacks, None  # type: ignore[assignment]
            for callback in callbacks:
                callback(deliver)

    def _interrupted(self, slot: int, entered: float) -> Any:
        if slot not in self.present:  # it left at this very instant
            return None
        self._remove(slot)
        now, findings = self.env._now, self.context.findings
        _, arguments, entry = self.present.pop(slot)
        if entry:
            entry[1] = now
        if findings.handlers and not findings.reactions:
            self._warn("was interrupted, and never saw what the real code does then")
        if not self.interrupt_effects:
            return None
        effects = self.interrupt_effects[
            int(self.chance() * len(self.interrupt_effects))
        ]
        made = [
            (rule, value_of(rule, value, arguments, (entered, now)))
            for _, rule, value in effects
            if not rule.gate or is_open(rule.gate, arguments, (entered, now))
        ]
        return self.setter.apply(made, arguments)

    def _number(self, arguments: Arguments, name: str, default: float) -> float:
        value = trait(arguments, name)
        if is_number(value):
            return float(value)
        if name not in arguments and name.partition(".")[0] not in arguments:
            self._warn(f"depends on {name.replace(FEATURE, 'feature ')}, and got none")
        return default

    def _check_load(self) -> None:
        seen, count = self.context.seen or Seen(), self.entries
        elapsed = self.env._now - self.began
        if self.env._now > seen.until:
            self._warn(PAST_THE_END)
        # Allow for the chance that so many, or so few, arrive at a recorded rate.
        chance = 4 * math.sqrt(count)
        if (count - chance) * self.work > 1.05 * seen.load * elapsed > 0:
            self._warn(
                f"is run at a higher load than the {seen.load:.2g} it has seen",
                seen.covers_more,
            )
        elif (count + chance) * self.work < 0.7 * seen.lightest * elapsed:
            self._warn(
                f"is run at a lower load than the {seen.lightest:.2g} it has seen"
            )
        elif len(self.present) > self.crowd_margin * seen.crowd + 10:
            self._warn(
                f"holds far more than the {seen.crowd:g} entities it has seen",
                seen.covers_more,
            )

    def _warn_of_class(self, names: Sequence[str], key: tuple[Any, ...]) -> None:
        if any(value is not None for value in key):
            shown = repr(key[0] if len(key) == 1 else key)
            if named := [name for name in names if not name.startswith(FEATURE)]:
                shown += f" of {', '.join(named)}"
            self._warn(
                f"never saw the class {shown} leave, and treats it like the nearest"
            )

    def _warn(self, what: str, harmless: bool = False) -> None:
        name = self.context.name
        if what not in self.warned and self.context.seen not in (None, Seen()):
            self.warned.add(what)
            self.outside += [] if harmless else [f"it {what}"]
            warn(
                f"the stand-in{' for ' * bool(name)}{name} {what}; record that case "
                "too, or check it with stand_in.compare()",
                ExtrapolationWarning,
            )


def _uniforms(rng: np.random.Generator) -> Iterator[float]:
    while True:
        yield from rng.random(256).tolist()
