"""What one entity did inside a part, as a list of simple steps."""

from __future__ import annotations

import dataclasses
import enum
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from simpy.resources.base import BaseResource

from desim.core.garbage import cached_by_class

DELAY = 0  # time passes; the amount is how much
SEIZE = 1  # queue for a server and get it; the amount is the priority
RELEASE = 2  # give it back; the server stays busy for the amount
LIMIT = 3  # the amount is how long the entity will queue at the next step
QUIT = 4  # queue like SEIZE, but give up
AWAIT = 6  # wait for a put or a get at a station that stays in the model

STATION = "_desim_station"  # the attribute that tells one resource from the others

Step = tuple[int, str]  # one of the kinds above, and a station's name or ""
Shape = tuple[Step, ...]

# An object, a key of it, and whether entities share what is there. The object is an
# argument's name or a path; see ``effects.paths``.
Slot = tuple[Any, Any, bool]

_ROOM = " (room)"


@dataclasses.dataclass(frozen=True, slots=True)
class Write:
    """A value written after ``position`` steps, and what it held before."""

    position: int
    slot: Slot
    value: Any
    before: Any


class Exchange(NamedTuple):
    """An entity's puts and gets at one station, and the traits of the item that it got."""

    writes: list[Write]
    traits: dict[str, Any]


@dataclasses.dataclass(slots=True)
class Passage:
    """One entity's way through a part.

    Attributes:
        shape: Its steps.
        amounts: A number for each step.
        times: When each step began, and then when the last one ended.
        left: When it left, or NaN if it was still inside at the end.
        outcome: ``"left"``, ``"lost"`` (not passed on), ``"interrupted"``,
            ``"recalled"`` (it caught an interrupt and returned) or ``"inside"``.
        traits: Its arguments and their attributes on entry, if numbers or categories.
        crowd: The entities that it found inside (under ``""``) and at each station.
        writes: What the part set, appended, sent and returned.
        readings: By position, for each station that the part looked at there: how many
            were at it, and its servers.
        exchanges: By store or container; see ``exchanges``.
    """

    shape: Shape
    amounts: NDArray[np.float64]
    times: NDArray[np.float64]
    left: float
    outcome: str = "left"
    traits: dict[str, Any] = dataclasses.field(default_factory=dict)
    crowd: dict[str, int] = dataclasses.field(default_factory=dict)
    writes: tuple[Write, ...] = ()
    readings: Mapping[int, Mapping[str, tuple[int, float]]] | None = None
    exchanges: Mapping[str, Exchange] = dataclasses.field(default_factory=dict)

    @property
    def entered(self) -> float:
        """When it entered."""
        return float(self.times[0])

    @property
    def whole(self) -> bool:
        """Whether its itinerary was seen to the end."""
        return self.outcome in ("left", "lost")


@dataclasses.dataclass
class Findings:
    """How a part is tied to the rest of its model, and what stands in the way of a swap.

    Attributes:
        shared: The stations that both the part and the rest of the model use.
        supported: Those that it shares only with processes that serve it alone.
        competing: Those of both at which a replay can let the others queue too.
        exchanged: The stores and containers at which a replay makes real puts and gets.
        polled: Its stations that any code looks at.
        stations: All its stations.
        code: The name and a digest of each function that it can call.
        obstacles: What the part does that a stand-in does not reproduce, as phrases.
        replayable: Those of them that a replay does reproduce.
        unreplayable: What it does that a replay does not reproduce, as phrases.
        roughly: What it does that a replay only approximates, as phrases.
        unfollowed: What in it depends on an input that a replay does not follow.
        reactions: How it met interrupts from outside: ``"interrupted"`` (it let them
            through), ``"recalled"`` (it returned at once) or ``"absorbed"``.
        in_queues, in_delays: The same, of those that were waiting and of the others.
        handlers: Its functions that mention ``Interrupt``.
        array_delays: Whether the model draws some delays as arrays of one value.
        reacts: Whether a condition or a delay in it may depend on a time or a count.
        ages: Whether one may depend on how long the run has lasted.
    """

    shared: set[str] = dataclasses.field(default_factory=set)
    supported: set[str] = dataclasses.field(default_factory=set)
    competing: set[str] = dataclasses.field(default_factory=set)
    exchanged: set[str] = dataclasses.field(default_factory=set)
    polled: set[str] = dataclasses.field(default_factory=set)
    stations: set[str] = dataclasses.field(default_factory=set)
    code: set[str] = dataclasses.field(default_factory=set)
    obstacles: set[str] = dataclasses.field(default_factory=set)
    replayable: set[str] = dataclasses.field(default_factory=set)
    unreplayable: set[str] = dataclasses.field(default_factory=set)
    roughly: set[str] = dataclasses.field(default_factory=set)
    unfollowed: set[str] = dataclasses.field(default_factory=set)
    reactions: set[str] = dataclasses.field(default_factory=set)
    in_queues: set[str] = dataclasses.field(default_factory=set)
    in_delays: set[str] = dataclasses.field(default_factory=set)
    handlers: set[str] = dataclasses.field(default_factory=set)
    array_delays: bool = False
    reacts: bool = False
    ages: bool = False

    def to_dict(self) -> dict[str, Any]:
        """JSON data, from which ``from_dict`` makes them again."""
        return {n: sorted(f) if type(f) is set else f for n, f in vars(self).items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Findings:
        """What ``to_dict`` described."""
        fields: Any = {n: set(f) if type(f) is list else f for n, f in data.items()}
        return cls(**fields)

    def update(self, other: Findings) -> None:
        """Add another run's findings."""
        for name, found in vars(other).items():
            setattr(self, name, getattr(self, name) | found)

    def reaction(self, is_waiting: bool | None) -> set[str]:
        """How an entity meets an interrupt, if it is known whether it is waiting."""
        own = self.in_queues if is_waiting else self.in_delays
        return own if own and is_waiting is not None else self.reactions

    def has_mixed_reactions(self, replays: bool) -> bool:
        """Whether a stand-in cannot know what to do. A replay knows who is waiting."""
        states = [True, False] if replays else [None]
        return any(len(self.reaction(state)) > 1 for state in states)

    def edited_since(self, earlier: Findings) -> list[str]:
        """The functions that both know, and whose code differs."""
        before, now = ({c.split()[0] for c in each.code} for each in (earlier, self))
        return sorted((before & now) - {c.split()[0] for c in earlier.code & self.code})

    def for_replay(self) -> Findings:
        """The same, with only what is in the way of a replay, and only its stations."""
        return dataclasses.replace(
            self,
            shared=(self.shared | self.supported) - self.competing - self.exchanged,
            polled=self.polled - self.exchanged,
            stations=self.stations - self.exchanged,
            obstacles=(self.obstacles - self.replayable) | self.unreplayable,
        )


def room_in(store: str) -> str:
    """The name of a bounded store's places, which items hold like servers."""
    return store + _ROOM


def is_room(station: str) -> bool:
    """Whether a name is one that ``room_in`` gives."""
    return station.endswith(_ROOM)


def is_number(value: Any) -> bool:
    """Whether a value is a quantity, which a truth value or an enum's member is not."""
    kind = type(value)
    return (
        kind is float
        or kind is int
        or (isinstance(value, numbers.Real) and not isinstance(value, bool | enum.Enum))
    )


def rank_of(priority: Any) -> float | None:
    """A priority as a number that sorts alike, if there is one. A tuple gives its first.

    >>> rank_of(True), rank_of((2, 7.5)), rank_of("high")
    (1.0, 2.0, None)
    """
    if isinstance(priority, tuple | list) and priority:
        return rank_of(priority[0])
    return float(priority) if isinstance(priority, numbers.Real | np.bool_) else None


def is_plain(value: Any) -> bool:
    """Whether a value is a number or a category."""
    return _is_plain_type(type(value))


@cached_by_class
def _is_plain_type(kind: type) -> bool:
    return issubclass(kind, type(None) | str | enum.Enum | np.bool_ | numbers.Real)


def category(value: Any) -> Hashable:
    """A plain value in a form that is equal in every process, and in a saved file."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, np.generic):
        return category(value.item())
    if not is_plain(value):
        return station_of(value)
    return None if value != value else value


def station_of(value: Any) -> str | None:
    """Which station a value is, or a list of them begins with, if any."""
    first = value[0] if type(value) in (list, tuple) and value else value
    return vars(first).get(STATION) if isinstance(first, BaseResource) else None
