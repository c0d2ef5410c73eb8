"""A replay at work in one Environment: the little Python around the compiled step."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from simpy import Event
from simpy.resources.store import StoreGet

from desim.compiled.jit import direct
from desim.substitution.effects.paths import TAKEN
from desim.substitution.recording.attributes import trait
from desim.substitution.recording.itinerary import AWAIT
from desim.tracing.subsystem import StationVisit
from surrogate.standin.effects.applying import EXCHANGES, is_open, value_of
from surrogate.standin.fidelity.standalone import send_through
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b
from surrogate.standin.replay.itineraries.thresholds import class_of
from surrogate.standin.replay.learning import forward
from surrogate.standin.replay.plan import ReplayPlan
from surrogate.standin.replay.queue_traits import queue_traits, shown, stations_in
from surrogate.standin.replay.queues import NONE, UNLIMITED, empty_state
from surrogate.standin.replay.stations import OutsideRequests, VisitLog
from surrogate.standin.run import PAST_THE_END, Arguments, RunContext, StandInRun
from surrogate.standin.timers import Contact, Timer, comes_first, next_tied


class ReplayRun(StandInRun):
    """Entities follow itineraries through compiled queues."""

    def __init__(self, context: RunContext, plan: ReplayPlan) -> None:
        super().__init__(
            context, plan.work, plan.table.interrupt_effects, plan.table.rules
        )
        self.plan = plan
        table = self.table = plan.table
        self.inputs = plan.inputs.copy()
        self.read = [
            (row, each["name"])
            for row, each in enumerate(table.weights.inputs)
            if each["source"] == "trait"
        ]
        self.looked_at = stations_in(table.traits)
        pairs = [(low, high - low) for low, high in itertools.pairwise(table.starts)]
        self.routes = {k: p for k, p in zip(table.classes, pairs, strict=True) if p[1]}
        self.pairs, self.first = pairs, pairs[0]
        self.lost = (
            table.itineraries[:, b.LOST] if table.itineraries[:, b.LOST].any() else None
        )
        self.effects = plan.effects if len(table.rules) else None
        self.state = empty_state(plan.servers, max(64, len(plan.servers)))
        for station, factors in table.anchors.items():
            row = self.state[table.stations.index(station)]
            row["by_clock"], row["by_origin"] = factors
        self.scales = plan.outputs[None].copy()
        self.servers = dict(zip(table.stations, plan.servers.tolist(), strict=True))
        self.numbers = {name: number for number, name in enumerate(table.stations)}
        self.visit_log: VisitLog | None = None
        self.outsiders: OutsideRequests | None = None
        self.served: dict[int, Callable[[], None] | None] = {}  # for their slots
        self.awaited: dict[int, Any] = {}  # the put or get that a slot waits for
        self.contacts: dict[int, Contact] = {}  # by slot
        self.clocks = np.zeros((1, self._longest() if plan.effects.needs_clocks else 0))
        self._make_room(len(self.state))

    def send(self, arguments: Arguments, deliver: Any) -> int:
        """Take in an entity. When it leaves, an event fires or a function gets it."""
        now = self.env._now
        if self.looked_at:
            counts = {name: self.count_at(name) for name in self.looked_at}
            arguments |= queue_traits(self.table.traits, counts, self.servers)
        first, count = self._class(arguments) if self.table.traits else self.first
        for row, name in self.read:
            self.inputs[row, forward.VALUE] = self._number(arguments, name, math.nan)
        if self.noted:
            self._note_traits(arguments)
        if self.counted:
            self._give_readings(arguments)
        slot, due = self.enter(now, first, count, self.chance(), *self.entering)
        if self.table.given:
            due = now + self._give_delays(slot, arguments)
        self.contacts[slot] = now, next(self.env._eid)
        if self.visit_log:
            self.visit_log.numbers[slot], self.clocks[slot] = self.entries, math.nan
        if self.table.anchors:
            name = self.table.origin
            origin = self._number(arguments, name, now) if name else now
            self.state["origin"][slot] = origin
        self._admit(slot, arguments, deliver)
        if due < self.due:
            self._wake_at(due)
        if slot >= self.crowded:
            self._make_room(2 * len(self.state))
        return slot

    def _give_delays(self, slot: int, arguments: Arguments) -> float:
        """Set the delays that an entity brings. Returns how long it needs no attention."""
        for each in self.table.given:
            value = self._number(arguments, each.trait, math.nan)
            if value == value:
                self.scales[slot, each.output] = each.of(value, self.env._now)
        state, steps, itineraries, _, amounts, scales, _ = self.running
        return step.replan(slot, state, steps, itineraries, amounts, scales)

    def resize(self, station: str, servers: float) -> None:
        super().resize(station, servers)
        if station in self.numbers:
            self.state["servers"][self.numbers[station]] = min(servers, UNLIMITED)

    def follow_stations(self) -> None:
        self.visit_log, self.clocks = (
            VisitLog(self.table),
            np.zeros((1, self._longest())),
        )
        self._make_room(len(self.state))

    def count_at(self, station: str) -> int:
        step.admit(float(self.env._now), NONE, *self.running)
        return self._count_now(station)

    def _is_waiting(self, slot: int) -> bool | None:
        step.admit(float(self.env._now), NONE, *self.running)
        return slot in self.awaited or bool(self.state["queue"][slot] != NONE)

    def _count_now(self, station: str) -> int:
        known = station in self.numbers
        return int(self.state["present"][self.numbers[station]]) if known else 0

    def station_visits(self) -> Iterator[StationVisit]:
        assert self.visit_log is not None
        # SimPy stops before the events at its last instant, so this does too.
        end = min(np.nextafter(self.env._now, -math.inf), self.due)
        step.admit(float(end), NONE, *self.running)
        return self.visit_log.visits(self.state["itinerary"], self.clocks)

    def seize(
        self, station: str, priority: float, served: Callable[[], None] | None
    ) -> None:
        """Queue for a server on behalf of the rest of the model."""
        number = self.numbers[station]
        rank = priority - self.state["by_clock"][number] * self.env._now
        self._from_outside(self._outsiders().seizing(number, rank), served)

    def release(self, station: str) -> None:
        """Give such a server back."""
        self._from_outside(self._outsiders().releasing(self.numbers[station]), None)

    def _outsiders(self) -> OutsideRequests:
        if self.outsiders is None:
            self.outsiders = OutsideRequests(self.table)
            self._make_room(len(self.state))
        return self.outsiders

    def _from_outside(self, itinerary: int, served: Callable[[], None] | None) -> None:
        now = float(self.env._now)
        slot = step.admit(now, itinerary, *self.running)
        self.served[slot] = served
        if now < self.due:
            self._wake_at(now)
        if slot >= self.crowded:
            self._make_room(2 * len(self.state))

    def _longest(self) -> int:
        return int(self.table.itineraries[:, b.LENGTH].max()) + 1

    def _wake(self, timer: Event) -> None:
        if timer is not self.timer:
            return
        queue = self.env._queue
        if queue and queue[0][0] == self.env._now and self._steps_back():
            return
        slot, itinerary, position, due = self.wake(self.due, *self.running)
        self._wake_at(due)
        if slot < 0:
            if (
                due == math.inf
                and self.present
                and not (self.outsiders or self.awaited)
            ):
                self.deadlocked = True
                self._warn("is deadlocked: all inside wait for each other")
            return
        if self.outsiders and itinerary >= self.outsiders.first:
            if served := self.served.pop(slot):
                served()
            return
        if position < 0 and self.visit_log:
            self.visit_log.leave(slot, itinerary, self.clocks)
        result = self._set(slot, itinerary, position) if self.effects else None
        if position < 0:
            self._release(slot, result, self.lost is not None and self.lost[itinerary])
            return
        self.contacts[slot] = self.env._now, next(self.env._eid)
        if events := self.present[slot][1].pop(EXCHANGES, None):
            row = self.table.itineraries.item(itinerary, b.STEPS) + position
            if self.table.steps.item(row, step.KIND) == AWAIT:
                self._await(slot, events)

    def _steps_back(self) -> bool:
        """Let SimPy's next event go first, if it would have in the real part."""
        env = self.env
        if not (tied := next_tied(env, self._wake)):
            return False
        step.admit(math.nextafter(env._now, -math.inf), NONE, *self.running)
        cell = self.state[0]
        if not cell["timers"] or cell["time"] > env._now + step.ROUNDING * abs(
            env._now
        ):
            return False
        slot = int(cell["owner"])
        began, contact = self.state["began"].item(slot), self.contacts.get(slot)
        if began == env._now and not (contact and contact[0] == began):
            contact = self.contacts[slot] = began, next(env._eid)
        if goes_first := comes_first(*tied, began, contact):
            self.timer = Timer(env, env._now, self._wake, behind=tied[0])
        return goes_first

    def _await(self, slot: int, events: list[Any]) -> None:
        """Hold an entity until its real puts and gets are done."""
        pending = next((event for event in events if not event.triggered), None)
        if pending is not None:
            self.state["awaits"][slot], self.awaited[slot] = 1, pending
            pending.callbacks.append(functools.partial(self._resume, slot, events))
            return
        for event in events:
            if isinstance(event, StoreGet):
                self.present[slot][1][TAKEN] = event.value

    def _resume(self, slot: int, events: list[Any], event: Event) -> None:
        if self.awaited.get(slot) is not event:  # its entity was interrupted
            return
        del self.awaited[slot]
        self._await(slot, events)
        if slot not in self.awaited:
            now = float(self.env._now)
            step.admit(now, NONE, *self.running)
            step.resume(now, slot, self.state)
            if now < self.due:
                self._wake_at(now)

    def _set(self, slot: int, itinerary: int, position: int) -> Any:
        effects = self.plan.effects
        deliver, arguments, _ = self.present[slot]
        if deliver is None or not (actions := effects.of(itinerary).get(position)):
            return None
        at = (
            position
            if position >= 0
            else self.table.itineraries.item(itinerary, b.LENGTH)
        )
        scales = self.scales[slot if len(self.scales) > 1 else 0]
        times, waits = self.clocks[slot], effects.waits(itinerary)
        made = [
            (rule, value_of(rule, value, arguments, times, at, waits))
            if rule.how != "number"
            else (rule, value * float(scales[output]))
            for rule, value, output in actions
            if not rule.gate or is_open(rule.gate, arguments, times, at, waits)
        ]
        return self.setter.apply(made, arguments)

    def _remove(self, slot: int) -> None:
        if slot in self.awaited:
            self.awaited.pop(slot).cancel()
        self._wake_at(step.remove(float(self.env._now), slot, *self.running))
        if self.visit_log:
            self.visit_log.leave(
                slot, self.state["itinerary"][slot], self.clocks, self.env._now
            )

    def _class(self, arguments: Arguments) -> tuple[int, int]:
        names, cuts = self.table.traits, self.table.cuts
        key = tuple([class_of(trait(arguments, n), cuts.get(n)) for n in names])
        if key in self.routes:
            return self.routes[key]
        self._warn_of_class([*map(shown, names)], key)
        # Take one of the classes that have the most traits in common with it.
        common = np.array(
            [sum(map(operator.eq, key, own)) for own in self.table.classes]
        )
        shares = self.plan.shares
        edges = np.cumsum(shares * (common == common[shares > 0].max()))
        return self.pairs[np.searchsorted(edges, self.chance() * edges[-1], "right")]

    def _make_room(self, rows: int) -> None:
        def grown(array: Any) -> Any:
            more = np.zeros((rows, *array.shape[1:]), array.dtype)
            more[: len(array)] = array
            return more

        table, plan = self.table, self.plan
        self.state, self.clocks = grown(self.state), grown(self.clocks)
        if table.weights.by_entity or table.given:
            self.scales = grown(self.scales)
        self.crowded = rows // 2
        own = self.outsiders or table
        tables = _laid_out(np.int32, own.steps, own.itineraries, plan.picks)
        floats = _laid_out(float, own.amounts, self.scales, self.clocks, self.inputs)
        floats += _laid_out(float, table.weights.hidden, plan.last)
        self.running = self.state, *tables, *floats[:3]
        self.entering = *self.running, *floats[3:]
        self.enter = direct(step.enter, 0.0, 0, 0, 0.0, *self.entering)
        self.wake = direct(step.wake, 0.0, *self.running)

    def _check_load(self) -> None:
        super()._check_load()
        for each in self.table.weights.inputs:
            if each["source"] == "clock" and self.env._now > 1.1 * each["high"]:
                self._warn(PAST_THE_END)


def replay(
    plan: ReplayPlan, entered: NDArray[np.float64], end: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    """When entities of no class leave a plan, if they enter at these times."""
    start = functools.partial(ReplayRun, plan=plan)
    return send_through(start, entered, [{} for _ in entered], end, rng)[0]


def _laid_out(kind: Any, *arrays: Any) -> list[Any]:
    """Arrays as the compiled step takes them, copied only if need be."""
    return [np.require(array, kind, ["C", "W"]) for array in arrays]
