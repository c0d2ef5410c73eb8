"""The activities and the staff pools that a twin is made of."""

from __future__ import annotations

import dataclasses
from typing import Any

from desim.core.errors import whole_number
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import amount
from desim.twin.hours import ALWAYS, parse_hours


@dataclasses.dataclass(frozen=True, kw_only=True)
class Activity:
    """One kind of work. Times are in hours.

    Attributes:
        service: The time that it takes, as a distribution or a number.
        pools: The pools that can do it; with none, it needs nobody.
        delay: The time before a case is ready for it, which no staff would shorten:
            transport, a laboratory, the post. A case's first activity has none.
        factor: Multiplies the service time, for a what-if.
    """

    service: Any
    pools: tuple[str, ...] = ()
    delay: Any = None
    factor: float = 1.0

    def __post_init__(self) -> None:
        names: Any = self.pools
        self.__dict__.update(
            service=as_distribution(self.service, "Activity: service"),
            pools=(names,) if isinstance(names, str) else tuple(names),
            factor=amount("Activity: factor", self.factor),
        )
        if self.delay is not None:
            self.__dict__["delay"] = as_distribution(self.delay, "Activity: delay")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pool:
    """People or machines that share work, first come, first served.

    Attributes:
        size: How many can work at once; None for no limit.
        hours: When, as in "Mon-Fri 08:00-17:00, Sat 09:00-13:00 at 50%".
        overtime: Whether work in hand is finished after closing, or is paused.
        changeover: The hours that a server loses after each job.
        members: Their names in the log.
    """

    size: int | None = 1
    hours: str = ALWAYS
    overtime: bool = True
    changeover: float = 0.0
    members: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.size is not None:
            self.__dict__["size"] = whole_number("Pool: size", self.size, least=1)
        if not isinstance(self.hours, str):
            raise TypeError(f"Pool: hours is {self.hours!r}; write 'Mon-Fri 8-17'")
        parse_hours(self.hours)
        self.__dict__.update(
            changeover=amount("Pool: changeover", self.changeover),
            members=tuple(self.members),
        )
