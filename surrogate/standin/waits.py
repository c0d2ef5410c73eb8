"""A D-GGMM process for one wait of a twin, which can go on from the middle of a log."""

from __future__ import annotations

import base64
import collections
import dataclasses
import json
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import safetensors.numpy
import simpy

from desim.core.streams import Streams
from desim.core.types import Array
from desim.substitution.passages import Passages, recording_of
from desim.twin.hours import WEEK
from surrogate.standin.fidelity.standalone import closed_loop_throughput, send_through
from surrogate.standin.generative import fitting
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative.fitted import LearnedProcess
from surrogate.standin.generative.run import ProcessRun
from surrogate.standin.inputs import TrainingOptions
from surrogate.standin.run import RunContext

Spans = Sequence[tuple[float, float]]

_REPLAYED = 20_000  # waits that measure the mean at one speed
_NUDGE = 1.05  # a change of speed that shows how the mean wait responds


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedWait:
    """A wait that depends on who else is waiting. Times are hours from Monday 00:00.

    A queue magnifies a small error in the learned rate of departures, so ``fit`` sets the
    ``speed`` of the process's clock to give the logged mean wait. The process holds no
    more cases than it has seen at once. The others wait their turn outside, and it then
    runs at ``full_speed``, which gives the rate of departures of the log's busy spells.
    """

    name: str
    process: LearnedProcess = dataclasses.field(repr=False)
    speed: float = 1.0
    full_speed: float = 1.0

    @classmethod
    def fit(
        cls, name: str, began: Array, ended: Array, now: float, busy_rate: float
    ) -> Self:
        """Learn from when each wait began, in order, and ended; NaN if not by ``now``."""
        frame = pd.DataFrame({"entered": began, "left": ended})
        recording = recording_of(Passages.from_frame(frame, end=now))
        process = fitting.fit(recording, TrainingOptions(0, None, "cpu"), period=WEEK)
        for unused in [key for key in process.weights if key.startswith("graph.")]:
            del process.weights[unused]  # its one graph is embedded already
        wait, rng = cls(name, process), np.random.default_rng(0)
        rate = closed_loop_throughput(wait._start, wait._room, _REPLAYED // 4, rng)
        wait = dataclasses.replace(wait, full_speed=round(busy_rate / rate, 4))
        plain, faster = (
            math.log(dataclasses.replace(wait, speed=speed)._mean_wait(began, now))
            for speed in (1.0, _NUDGE)
        )
        error = plain - math.log(np.mean(np.fmin(ended, now) - began))
        nudges = min(max(error / max(plain - faster, math.log(_NUDGE)), -2), 2)
        return dataclasses.replace(wait, speed=round(_NUDGE**nudges, 4))

    def attach(
        self,
        env: simpy.Environment,
        streams: Streams,
        waited: Sequence[float] = (),
        *,
        hour: float = 0.0,
        ended: Spans = (),
        speed: float = 1.0,
    ) -> Callable[[], Generator[simpy.Event, Any, Any]]:
        """Return ``visit``, for an Environment whose time 0 is the given ``hour``.

        The first visits are those of cases that have ``waited`` so long, the longest
        first. ``ended`` has the beginning and end of the latest waits before time 0.
        ``speed`` multiplies the rate of departures.
        """
        run = self._start(RunContext(env, streams["wait", self.name]), speed)
        inside = collections.deque(run.resume(hour, waited, ended, self._room))
        places = simpy.Resource(env, self._room)

        def visit() -> Generator[simpy.Event, Any, Any]:
            resumed = inside.popleft() if inside else None
            with places.request() as turn:
                if not turn.triggered:
                    yield turn
                if resumed:
                    yield resumed
                else:
                    yield from run.visit({})

        return visit

    def to_text(self) -> str:
        """All of it as safetensors in base64, for a twin's source."""
        settings, arrays = self.process.state()
        own = [self.name, settings, self.speed, self.full_speed]
        text = json.dumps(own, default=np.ndarray.tolist)
        arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
        arrays["settings"] = np.frombuffer(text.encode(), np.uint8)
        return base64.b64encode(safetensors.numpy.save(arrays)).decode()

    @classmethod
    def from_text(cls, text: str) -> Self:
        """What ``to_text`` wrote."""
        try:
            arrays = safetensors.numpy.load(base64.b64decode(text))
            name, settings, *speeds = json.loads(arrays.pop("settings").tobytes())
            return cls(name, LearnedProcess.restore(settings, arrays), *speeds)
        except Exception as error:  # the parsers raise many types, and all mean this
            raise ValueError(
                "the text of a learned wait is damaged; write the twin again with "
                "to_python(), or delete learned_waits= to keep plain delays"
            ) from error

    @property
    def _room(self) -> int:
        return max(int(self.process.seen.crowd), 2)

    def _start(self, context: RunContext, speed: float = 1.0) -> _ResumedRun:
        speeds = {
            self._room - 1.0: self.speed * speed,
            self._room: self.full_speed * speed,
        }
        design = dataclasses.replace(
            self.process.design(None, None, None), speeds=speeds
        )
        return _ResumedRun(context, self.process, design)

    def _mean_wait(self, began: Array, now: float) -> float:
        """The mean of the waits so far, of cases that come at these times."""
        rngs = map(np.random.default_rng, range(math.ceil(_REPLAYED / len(began))))
        traits: list[dict[str, Any]] = [{}] * len(began)
        ended = [send_through(self._start, began, traits, now, rng)[0] for rng in rngs]
        return float(np.mean(np.fmin(ended, now) - began))

    def _value(self) -> Any:
        return self.name, self.speed, self.full_speed, self.process._value()


class _ResumedRun(ProcessRun):
    """A process whose own clock is ``ahead`` of the Environment's."""

    ahead = 0.0

    def resume(
        self, hour: float, waited: Sequence[float], ended: Spans, room: int
    ) -> list[Any]:
        """Step the LSTM through the past. Return an event for each who is still inside."""
        past, outside = [(-age, o.ARRIVAL) for age in waited], 0
        for entered, left in ended:
            past += [(entered, o.ARRIVAL), (left, o.DEPARTURE)]
        for time, kind in sorted(past):
            self.ahead = hour + time
            if kind == o.ARRIVAL:
                outside += 1
            else:
                del self.present[self._step(kind, 0)]
            if outside and len(self.present) < room:
                outside, self.next = outside - 1, math.inf
                self.send({}, None)
        self.ahead, self.next = hour, math.inf
        if self.present:  # nobody has left since, so the next departure is drawn anew
            self._step(o.TICK, 0)
        self._arm()
        self.present = {each: (self.env.event(), {}, None) for each in self.present}
        return [event for event, _, _ in self.present.values()]

    def _step(self, kind: int, ticket: int) -> int:
        now = self.env._now
        self.env._now += self.ahead
        ticket = super()._step(kind, ticket)
        self.env._now, self.next = now, self.next - self.ahead
        return ticket
