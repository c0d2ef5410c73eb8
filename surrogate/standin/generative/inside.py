"""The D-GGMM at work in one Environment: the little Python around the compiled step."""

from __future__ import annotations

import bisect
import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from simpy import Event

from desim.models.compiling import direct
from desim.substitution.recording.attributes import trait
from desim.substitution.recording.itinerary import category
from surrogate.standin.effects.matching import place_of
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative import step
from surrogate.standin.inside import PAST_THE_END, Arguments, Inside, Place

if TYPE_CHECKING:
    from surrogate.standin.generative.fitted import Design, LearnedProcess


class ProcessInside(Inside):
    """Each arrival and each departure steps the network, which draws the next departure."""

    crowd_margin = 1.25

    def __init__(self, place: Place, process: LearnedProcess, design: Design) -> None:
        super().__init__(place, design.work, process.farewells)
        self.process, self.traits, self.donors = process, process.traits, process.donors
        self.scales = np.array(
            [design.raw_time, design.bottleneck, *process.frequencies]
        )
        self.raw_time = design.raw_time
        self.layers = step.layers_for(process.weights, design.embedded, place.rng)
        self.buffers = step.Buffers.for_layers(self.layers)
        self.state, self.table = o.empty(sum(t.width for t in self.traits), 64)
        self.entries_of: dict[int, tuple[Any, ...]] = {}  # what a donor is matched to
        self.coming = o.TICK  # the kind of the event that is due
        self._make_room(64)

    def send(self, arguments: Arguments, deliver: Any) -> int:
        now = self.env._now
        if self.due <= now:  # in the records too, those who leave go first
            self._let_out()
        ticket, count, key, numbers = self.entries, len(self.present), (), ()
        if count == len(self.table):
            self._make_room(2 * count)
        if self.traits:
            self.table[count, o.CLASS :], key, numbers = self._class(arguments)
        self._step(o.ARRIVAL, ticket)
        self._wake_at(self.due)
        self._admit(ticket, arguments, deliver)
        if (donors := self.donors).by_class:
            self.entries_of[ticket] = now, count, key, numbers
            if donors.on_entry:
                made = donors.values(donors.on_entry, arguments, now, now)
                self.setter.apply(made, arguments)
        return ticket

    def _step(self, kind: int, ticket: int) -> int:
        chance = self.chance
        ticket, self.coming, self.due = self.advance(
            self.env._now, kind, ticket, chance(), chance(), chance(), *self.all
        )
        return ticket

    def _wake(self, timer: Event) -> None:
        if timer is self.timer:
            self._let_out()

    def _let_out(self) -> None:
        """All who leave now are chosen first, since one may bring the next arrival."""
        now, leaving = self.env._now, []
        while True:
            kind = self.coming
            ticket = self._step(kind, 0)
            if kind == o.DEPARTURE:
                leaving.append((ticket, self.present.pop(ticket)))
            if self.due > now:
                break
        self._wake_at(self.due)
        for ticket, entity in leaving:
            result, lost = None, False
            if self.entries_of:
                result, lost = self._effects(ticket, entity[1])
            self.present[ticket] = entity
            self._release(ticket, result, lost)

    def _effects(self, ticket: int, arguments: Arguments) -> tuple[Any, bool]:
        entered, crowd, key, numbers = self.entries_of.pop(ticket)
        now, donors = self.env._now, self.donors
        place = place_of((now - entered) / self.raw_time, crowd, numbers)
        _, lost, actions = donors.nearest(key, place, self.chance())
        made = donors.values(actions, arguments, entered, now)
        return self.setter.apply(made, arguments), lost

    def _remove(self, slot: int) -> None:
        self._step(o.REMOVAL, slot)
        self._wake_at(self.due)
        self.entries_of.pop(slot, None)

    def _class(self, arguments: Arguments) -> tuple[list[float], Any, Any]:
        """An entity's class: as the network sees it, its categories, and its numbers."""
        row, key, numbers = [], [], []
        for each in self.traits:
            if each.levels:
                value = category(trait(arguments, each.name))
                if value not in each.levels:
                    self._warn_of_class([each.name], (value,))
                    shares = [*itertools.accumulate(each.shares[:-1])]
                    value = each.levels[bisect.bisect(shares, self.chance())]
                key.append(value)
                row += each.encode(value)
            else:
                number = self._number(arguments, each.name, math.nan)
                width = each.high - each.low
                if number < each.low - width / 2 or number > each.high + width / 2:
                    self._warn(
                        f"has seen {each.name} only from {each.low:g} to {each.high:g}"
                    )
                numbers += each.encode(number)
                row.append(numbers[-1])
        return row, tuple(key), numbers

    def _make_room(self, rows: int) -> None:
        self.table = np.resize(self.table, (rows, self.table.shape[1]))
        self.all = self.state, self.table, self.scales, self.layers, self.buffers
        self.advance = direct(step.advance, 0.0, 0, 0, 0.0, 0.0, 0.0, *self.all)

    def _check_load(self) -> None:
        super()._check_load()
        if self.env._now > self.process.until:
            self._warn(PAST_THE_END)
