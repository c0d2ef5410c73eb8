"""A stand-in at work in one Environment: the little Python around the compiled step."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Generator, Iterator
from typing import Any

import numba
import numpy as np
from simpy import Environment, Event, Interrupt
from simpy.events import Timeout

from desim.core.errors import warn
from desim.substitution.recording.attributes import FEATURE, ITEM, trait
from desim.substitution.recording.itinerary import Findings, is_number
from surrogate.standin.replay import bank as b
from surrogate.standin.replay import forward, step
from surrogate.standin.replay.plan import Plan
from surrogate.standin.replay.queues import empty_state
from surrogate.standin.replay.thresholds import class_of
from surrogate.trust.domain import ExtrapolationWarning

Arguments = dict[str, Any]

CHECK_EVERY = 16  # entities, between looks at the load

_COMPILED: dict[Any, Any] = {}


@dataclasses.dataclass(frozen=True)
class Seen:
    """The heaviest traffic on record: offered load, and entities inside at once."""

    load: float = math.inf
    crowd: float = math.inf


class Inside:
    """Entities enter, and come out when the compiled step says so.

    If ``log`` is a list, it gets each entity's time of entry and of leaving, or NaN.
    """

    def __init__(
        self,
        env: Environment,
        plan: Plan,
        rng: np.random.Generator,
        *,
        name: str = "",
        seen: Seen | None = None,
        findings: Findings | None = None,
        log: list[list[float]] | None = None,
    ) -> None:
        self.env, self.plan, self.name, self.log = env, plan, name, log
        self.seen, self.findings = seen or Seen(), findings or Findings()
        bank = self.bank = plan.bank
        self.chance = _uniforms(rng).__next__
        self.present: dict[int, tuple[Any, Arguments, Any]] = {}
        self.timer: Any = None
        self.due, self.entries = math.inf, 0
        self.began = env.now
        self.deadlocked = False
        self.warned: set[str] = set()
        self.inputs = plan.inputs.copy()
        self.read = [
            (row, each["name"])
            for row, each in enumerate(bank.weights.inputs)
            if each["source"] == "trait"
        ]
        pairs = [(low, high - low) for low, high in itertools.pairwise(bank.starts)]
        self.routes = {k: p for k, p in zip(bank.classes, pairs, strict=True) if p[1]}
        self.pairs, self.first = pairs, pairs[0]
        self.lost = bank.donors[:, b.LOST] if bank.donors[:, b.LOST].any() else None
        self.effects = plan.effects if len(bank.rules) else None
        plan.effects.enums.clear()
        self.state = empty_state(plan.servers, max(64, len(plan.servers)))
        for station, factors in bank.anchors.items():
            row = self.state[bank.stations.index(station)]
            row["by_clock"], row["by_origin"] = factors
        self.scales = plan.outputs[None].copy()
        width = bank.donors[:, b.LENGTH].max() + 1 if plan.effects.needs_clocks else 0
        self.clocks = np.zeros((1, width))
        self._make_room(len(self.state))

    def visit(self, arguments: Arguments) -> Generator[Event, Any, Any]:
        """Stay inside; return what the replaced function would."""
        event, entered = Event(self.env), self.env._now
        slot = self.send(arguments, event)
        while True:
            try:
                return (yield event)
            except Interrupt:
                if "absorbed" in self.findings.reactions:
                    continue  # what it cost the original is in the recorded delays
                result = self._remove(slot, entered)
                if "recalled" in self.findings.reactions:
                    return result
                raise

    def send(self, arguments: Arguments, deliver: Any) -> int:
        """Take in an entity. When it leaves, an event fires or a function gets it."""
        now = self.env._now
        first, count = self._class(arguments) if self.bank.traits else self.first
        for row, name in self.read:
            self.inputs[row, forward.VALUE] = self._number(arguments, name, math.nan)
        slot, due = self.enter(now, first, count, self.chance(), *self.entering)
        if self.bank.anchors:
            name = self.bank.origin
            origin = self._number(arguments, name, now) if name else now
            self.state["origin"][slot] = origin
        entry = None
        if self.log is not None:
            self.log.append(entry := [now, math.nan])
        self.present[slot] = deliver, arguments, entry
        if due < self.due:
            self._wake_at(due)
        if slot >= self.crowded:
            self._make_room(2 * len(self.state))
        if not self.entries:
            self.began = now
        self.entries += 1
        if not self.entries % CHECK_EVERY:
            self._check_load()
        return slot

    def _number(self, arguments: Arguments, name: str, default: float) -> float:
        value = trait(arguments, name)
        if is_number(value):
            return float(value)
        if name not in arguments and name.partition(".")[0] not in arguments:
            self._warn(f"depends on {name.replace(FEATURE, 'feature ')}, and got none")
        return default

    def _wake_at(self, due: float) -> None:
        """SimPy cannot cancel a timeout, so any earlier one stays and is ignored."""
        self.due, self.timer = due, None
        if due < math.inf:
            delay = due - self.env._now
            self.timer = Timeout(self.env, delay if delay > 0 else 0)
            self.timer.callbacks.append(self._wake)

    def _wake(self, timer: Event) -> None:
        if timer is not self.timer:
            return
        slot, donor, position, due = self.wake(self.due, *self.running)
        self._wake_at(due)
        if slot < 0:
            if due == math.inf and self.present:
                self.deadlocked = True
                self._warn("is deadlocked: all inside wait for each other")
            return
        result = self._set(slot, donor, position) if self.effects else None
        if position >= 0:
            return
        deliver, arguments, entry = self.present.pop(slot)
        if entry:
            entry[1] = self.env._now
        if type(deliver) is Event:
            # Resuming the entity from here saves an event of its own.
            deliver._ok, deliver._value = True, result
            callbacks, deliver.callbacks = deliver.callbacks, None  # type: ignore[assignment]
            for callback in callbacks:
                callback(deliver)
        elif deliver and (self.lost is None or not self.lost[donor]):
            deliver(arguments[ITEM])

    def _set(self, slot: int, donor: int, position: int) -> Any:
        effects = self.plan.effects
        if not (actions := effects.of(donor).get(position)):
            return None
        at = position if position >= 0 else self.bank.donors.item(donor, b.LENGTH)
        scales = self.scales[slot if len(self.scales) > 1 else 0]
        arguments = self.present[slot][1]
        return effects.apply(actions, arguments, donor, at, self.clocks[slot], scales)

    def _remove(self, slot: int, entered: float) -> Any:
        now = self.env._now
        _, arguments, entry = self.present.pop(slot)
        self._wake_at(step.remove(float(now), slot, *self.running))
        if entry:
            entry[1] = now
        if self.findings.handlers and not self.findings.reactions:
            self._warn("was interrupted, and never saw what the real code does then")
        if not (farewells := self.bank.farewells):
            return None
        effects = farewells[int(self.chance() * len(farewells))]
        actions = [(rule, value, 0) for _, rule, value in effects]
        return self.plan.effects.apply(actions, arguments, -1, 1, (entered, now), [1.0])

    def _class(self, arguments: Arguments) -> tuple[int, int]:
        names, cuts = self.bank.traits, self.bank.cuts
        key = tuple([class_of(trait(arguments, n), cuts.get(n)) for n in names])
        if key in self.routes:
            return self.routes[key]
        if any(value is not None for value in key):
            shown = repr(key[0] if len(key) == 1 else key)
            if named := [name for name in names if not name.startswith(FEATURE)]:
                shown += f" of {', '.join(named)}"
            self._warn(f"never saw the class {shown} leave, and treats it like any")
        kind = np.searchsorted(np.cumsum(self.plan.shares), self.chance(), "right")
        return self.pairs[kind] if kind < len(self.pairs) else self.first

    def _make_room(self, rows: int) -> None:
        def grown(table: Any) -> Any:
            more = np.zeros((rows, *table.shape[1:]), table.dtype)
            more[: len(table)] = table
            return more

        bank, plan = self.bank, self.plan
        self.state, self.clocks = grown(self.state), grown(self.clocks)
        if bank.weights.by_entity:
            self.scales = grown(self.scales)
        self.crowded = rows // 2
        tables = _laid_out(np.int32, bank.steps, bank.donors, plan.picks)
        floats = _laid_out(float, bank.amounts, self.scales, self.clocks, self.inputs)
        floats += _laid_out(float, bank.weights.hidden, plan.last)
        self.running = self.state, *tables, *floats[:3]
        self.entering = *self.running, *floats[3:]
        self.enter = _direct(step.enter, 0.0, 0, 0, 0.0, *self.entering)
        self.wake = _direct(step.wake, 0.0, *self.running)

    def _check_load(self) -> None:
        elapsed, count = self.env._now - self.began, self.entries
        # Allow for the chance that so many arrive at a rate that was recorded.
        work = (count - 4 * math.sqrt(count)) * self.plan.work
        if work > 1.05 * self.seen.load * elapsed > 0:
            self._warn(
                f"is run at a higher load than the {self.seen.load:.2g} it has seen"
            )
        elif len(self.present) > 3 * self.seen.crowd + 10:
            self._warn(
                f"holds far more than the {self.seen.crowd:g} entities it has seen"
            )
        for each in self.bank.weights.inputs:
            if each["source"] == "clock" and self.env._now > 1.1 * each["high"]:
                self._warn(
                    "depends on the time, and is run past the end of its records"
                )

    def _warn(self, what: str) -> None:
        if what not in self.warned and self.seen != Seen():
            self.warned.add(what)
            warn(
                f"the stand-in{' for ' * bool(self.name)}{self.name} {what}; record "
                "that case too, or check it with stand_in.compare()",
                ExtrapolationWarning,
            )


def _direct(function: Any, *arguments: Any) -> Any:
    """A kernel's machine code for arguments like these, which skips checking them.

    Later arguments must have the same types, dimensions and layouts.
    """
    if function not in _COMPILED:
        _COMPILED[function] = function.compile(tuple(map(numba.typeof, arguments)))
    return _COMPILED[function]


def _laid_out(kind: Any, *arrays: Any) -> list[Any]:
    """Arrays as the compiled step takes them, copied only if need be."""
    return [np.require(array, kind, ["C", "W"]) for array in arrays]


def _uniforms(rng: np.random.Generator) -> Iterator[float]:
    while True:
        yield from rng.random(256).tolist()
