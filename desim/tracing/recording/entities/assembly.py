"""Routes through a worker that takes several things in a round, or puts several."""

from __future__ import annotations

import collections
import dataclasses
import enum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from desim.tracing.recording.entities.carrier import Carrier
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Visit

# Items whose identity says nothing about which one they are.
INTERCHANGEABLE = (int, float, str, bytes, type(None), type, enum.Enum)
MAX_HANDED = 200  # items that are looked for among the arguments of a new process


@dataclasses.dataclass
class Round:
    """What a worker took in one round, and where that has been counted as going.

    Attributes:
        place: The worker's own place while it puts.
        parts: The other things that it took, each with the store that it is counted
            into, or None if it is counted as leaving.
        amounts: What it has put into each container.
    """

    place: Visit
    parts: dict[Visit, TracedStation | None]
    amounts: dict[TracedStation, float] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Advance:
    """An amount that a worker put into a container without having drawn it.

    Attributes:
        place: The worker's place when it did.
        time: When the put was granted.
        get: The get that draws the amount afterwards, once there is one.
    """

    container: TracedStation
    amount: float
    place: Visit | None
    time: float | None = None
    get: Any = None

    def withdraw(self) -> None:
        """Take the put off the routes, so that it can be counted after its get."""
        tail = self.place.station if self.place else None
        self.container.inflow[tail] -= 1
        self.container.units[tail] -= self.amount
        if self.place is not None:
            self.place.followed = False


def send_item(carrier: Carrier, store: TracedStation, item: Any, now: float) -> Visit:
    """Count a put. The first of a round takes all the parts; a later one gets its own."""
    last = carrier.visit
    if last is not None and carrier.server:
        if carrier.parts and carrier.joined:
            _begin_round(carrier, last, store, item)
        elif carrier.round and carrier.round.place is last and carrier.round.parts:
            _take_part_back(carrier, carrier.round, store, item)
    visit = store.routes.send(carrier, store, now)
    if carrier.batch and not isinstance(item, INTERCHANGEABLE):
        visit.entity = (_find(carrier.batch, item) or visit).entity
    return visit


def hand_out(worker: Carrier, helper: Carrier, arguments: list[Any]) -> bool:
    """Give a new process those of a worker's items that are among its arguments, if any."""
    assert worker.visit and worker.parts and worker.joined is not None
    lists = (each for each in arguments if type(each) in (list, tuple))
    values = [*arguments, *(value for each in lists for value in each[:MAX_HANDED])]
    given = {id(value) for value in values if not isinstance(value, INTERCHANGEABLE)}

    def is_given(visit: Visit) -> bool:
        return (
            visit.station.kind == "store" and id(getattr(visit, "item", None)) in given
        )

    parts = [part for part in worker.parts[-MAX_HANDED:] if is_given(part)]
    if not parts:
        return False
    for part in parts:
        worker.parts.remove(part)
        worker.joined[part.station] -= 1
    worker.joined = {station: n for station, n in worker.joined.items() if n}
    helper.visit = worker.visit if is_given(worker.visit) else parts.pop()
    helper.visit.followed &= helper.visit is worker.visit
    helper.visit.holders += 1
    helper.parts = parts
    helper.joined = dict(collections.Counter(part.station for part in parts))
    return True


def send_amount(
    carrier: Carrier, container: TracedStation, amount: float, now: float
) -> None:
    """Count a put. Each ingredient is shared among the round's puts, by their amounts."""
    last, current = carrier.visit, carrier.round
    if last is None or last.station.kind != "container":
        container.units[last.station if last else None] += amount
    if last is not None:
        if current is None or current.place is not last:
            current = carrier.round = Round(last, dict.fromkeys(carrier.parts or ()))
        else:
            for part in current.parts:
                container.inflow[part.station] += 1
                container.joins += 1
                part.station.splits += 1
        _share_out(current, -1)
        current.amounts[container] = current.amounts.get(container, 0) + amount
        _share_out(current, +1)
    container.routes.send(carrier, container, now)


def _share_out(current: Round, sign: int) -> None:
    total = sum(current.amounts.values())
    for taken in (current.place, *current.parts):
        if taken.station.kind == "container":
            for head, amount in current.amounts.items():
                head.units[taken.station] += sign * taken.item * amount / total


def _begin_round(
    carrier: Carrier, last: Visit, store: TracedStation, item: Any
) -> None:
    assert carrier.parts is not None and carrier.joined is not None
    own = last if _holds(last, item) else _find(carrier.parts, item)
    rejects = own is last and carrier.taken and not isinstance(item, INTERCHANGEABLE)
    if rejects:  # items passed over on the way to the one that goes on were no batch
        last.station.exits += carrier.joined.pop(last.station, 0)
    elif own is not None and own is not last and last.station.kind == "store":
        carrier.parts.remove(own)
        carrier.joined[own.station] -= 1
        carrier.join(last)
        own.followed, own.holders, carrier.visit = False, 1, own
        last = own
    carrier.round = Round(
        last,
        {
            part: None if rejects and part.station is last.station else store
            for part in carrier.parts
        },
    )


def _take_part_back(
    carrier: Carrier, current: Round, store: TracedStation, item: Any
) -> None:
    here = (part for part, head in current.parts.items() if head is store)
    part = _find(current.parts, item) or next(here, None)
    if part is None:
        return
    if (head := current.parts.pop(part)) is None:
        part.station.exits -= 1
    else:
        head.inflow[part.station] -= 1
        head.joins -= 1
    current.place.holders -= 1
    part.followed, part.holders = False, 1
    current.place = carrier.visit = part


def _find(parts: Any, item: Any) -> Visit | None:
    return next((part for part in parts if _holds(part, item)), None)


def _holds(visit: Visit, item: Any) -> bool:
    return visit.station.kind == "store" and getattr(visit, "item", visit) is item
