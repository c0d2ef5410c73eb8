"""The D-GGMM at work in one Environment: the little Python around the compiled step."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from simpy import Event

from desim.compiled.jit import direct
from desim.substitution.recording.attributes import trait
from desim.substitution.recording.itinerary import category
from desim.tracing.subsystem import StationVisit
from surrogate.standin.effects.following import EntityEffects
from surrogate.standin.generative import crowd, step
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative.embedding import EmbeddedDesign
from surrogate.standin.run import PAST_THE_END, Arguments, RunContext, StandInRun

if TYPE_CHECKING:
    from surrogate.standin.generative.fitted import LearnedProcess

CAPPED = (
    0.1  # the share of entities that enter as another leaves, under a cap that binds
)
MIX_CHANCE = 4.0  # standard errors of a standardised trait; twice as many of a share


class ProcessRun(StandInRun):
    """Each arrival and each departure steps the network, which draws the next departure."""

    crowd_margin = 1.25

    def __init__(
        self, context: RunContext, process: LearnedProcess, design: EmbeddedDesign
    ) -> None:
        recorded = process.recorded_effects
        super().__init__(
            context, design.work, process.interrupt_effects, recorded.rules
        )
        self.process, self.traits = process, process.traits
        self.scales = np.array(
            [design.raw_time, design.bottleneck, *process.frequencies]
        )
        self.speeds = design.speed_by_count
        self.layers = step.layers_for(process.weights, design.embedded, context.rng)
        self.buffers = step.Buffers.for_layers(self.layers)
        columns = sum(each.width for each in self.traits)
        self.state, self.table = o.empty(columns, 0, bool(process.mixes))
        self.coming, self.next = o.TICK, math.inf  # the next event's kind and time
        self.last_left, self.let_in = math.nan, 0  # and how many entered at such a time
        self.effects = EntityEffects(
            recorded, design.raw_time, self.setter, self.chance
        )
        self.attributes = self.effects if recorded.do_anything else None
        self._make_room(32)

    def send(self, arguments: Arguments, deliver: Any) -> int:
        now = self.env._now
        if self.next <= now:  # in the records too, those who leave go first
            self._wake(self.timer)
        ticket, count, key, numbers = self.entries, int(self.state[crowd.COUNT]), (), ()
        self.let_in += now == self.last_left
        if count == len(self.table) // 2:
            self._make_room(2 * count)
        if self.traits:
            self.table[-1, crowd.CLASS :], key, numbers = self._class(arguments)
        self._step(o.ARRIVAL, ticket)
        if self.attributes and deliver:
            self._note_traits(arguments)
            if self.counted:
                self._give_readings(arguments)
            situation = math.log1p(count), *numbers
            self.attributes.enter(now, ticket, arguments, key, situation)
        self._arm()
        self._admit(ticket, arguments, deliver)
        return ticket

    def follow_stations(self) -> None:
        self.attributes, self.effects.ended = self.effects, []

    def count_at(self, station: str) -> int:
        return self.effects.present(station, self.env._now)

    def station_visits(self) -> Iterator[StationVisit]:
        return self.effects.station_visits(self.env._now)

    def _step(self, kind: int, ticket: int) -> int:
        chance = self.chance
        ticket, self.coming, self.next = self.advance(
            self.env._now, kind, ticket, chance(), chance(), chance(), *self.all
        )
        return ticket

    def _arm(self) -> None:
        self._wake_at(
            min(self.next, self.attributes.due) if self.attributes else self.next
        )

    def _wake(self, timer: Event) -> None:
        """All who leave now are chosen first, since one may bring the next arrival."""
        if timer is not self.timer:
            return
        # SimPy's clock can be a rounding error short of the time that was asked for.
        now, attributes, leaving = max(self.env._now, self.due), self.attributes, []
        while self.next <= now:
            kind = self.coming
            ticket, effects = self._step(kind, 0), (None, False)
            if kind == o.DEPARTURE:
                if attributes and self.present[ticket][0]:
                    effects = attributes.leave(self.env._now, ticket)
                leaving.append((ticket, *effects))
                self.last_left = self.env._now
        if attributes:
            attributes.advance(now)
        self._arm()
        for each in leaving:
            self._release(*each)

    def _remove(self, slot: int) -> None:
        self._step(o.REMOVAL, slot)
        if self.attributes:
            self.attributes.remove(slot)
        self._arm()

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

    def _make_room(self, count: int) -> None:
        self.table = crowd.with_room(self.state, self.table, count)
        design = self.scales, self.speeds, self.layers
        self.all = self.state, self.table, *design, self.buffers
        self.advance = direct(step.advance, 0.0, 0, 0, 0.0, 0.0, 0.0, *self.all)

    def _check_load(self) -> None:
        super()._check_load()
        if self.env._now > self.process.until:
            self._warn(PAST_THE_END)
        if self.let_in > CAPPED * self.entries + 20 and not self.process.saw_cap:
            self._warn("works under a cap, which it has not seen (see spells=True)")
        slack = MIX_CHANCE / math.sqrt(len(self.present))
        for at, (low, high) in enumerate(self.process.mixes, o.CLASSES):
            if not low - slack <= self.state[at] <= high + slack:
                self._warn("gets a mix of classes that it has not seen")
