"""The activities and the staff pools that a twin is made of."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from desim.core.errors import unknown_name, whole_number
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import amount
from desim.twin.hours import ALWAYS, parse_hours, servers_on_duty

UNSERVED = "left unserved"
DISCIPLINES = "fifo", "random", "lifo"  # from no overtaking to the most


@dataclasses.dataclass(frozen=True, kw_only=True)
class Activity:
    """One kind of work. Times are in hours.

    Attributes:
        service: The time that it takes, as a distribution or a number.
        pools: The pools that can do it; with none, it needs nobody.
        delay: The time before a case is ready for it, which no staff would shorten:
            transport, a laboratory, the post. A case's first activity has none.
        factor: Multiplies the service time, for a what-if.
        helpers: For each further person that it needs at once, their pool.
        patience: How long a case waits for staff before it gives up, and leaves.
        unserved: What a log calls that.
    """

    service: Any
    pools: tuple[str, ...] = ()
    delay: Any = None
    factor: float = 1.0
    helpers: tuple[str, ...] = ()
    patience: Any = None
    unserved: str = UNSERVED

    def __post_init__(self) -> None:
        for field in ("pools", "helpers"):
            names = self.__dict__[field]
            self.__dict__[field] = (names,) if isinstance(names, str) else tuple(names)
        self.__dict__.update(
            service=as_distribution(self.service, "Activity: service"),
            factor=amount("Activity: factor", self.factor),
        )
        for field in ("delay", "patience"):
            if (times := self.__dict__[field]) is not None:
                self.__dict__[field] = as_distribution(times, f"Activity: {field}")
        if self.patience is not None and (self.helpers or not self.pools):
            raise ValueError(
                "Activity: patience needs pools to wait for, and no helpers"
            )

    def most_needed(self, pool: str) -> int:
        """The most servers of a pool that it may take at once."""
        return self.helpers.count(pool) + (pool in self.pools)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pool:
    """People or machines that share work.

    Attributes:
        size: How many can work at once; None for no limit.
        hours: When, as in "Mon-Fri 08:00-17:00, Sat 09:00-13:00 at 50%". In a shift
            such as "Mon-Fri 17-20 on call" they stay only if there is work.
        overtime: Whether work in hand is finished after closing, or is paused.
        changeover: The hours that a server loses after each job.
        discipline: Which waiting case they take, of those of one priority: ``"fifo"``,
            ``"lifo"`` or ``"random"``.
        members: Their names in the log.
    """

    size: int | None = 1
    hours: str = ALWAYS
    overtime: bool = True
    changeover: float = 0.0
    discipline: str = "fifo"
    members: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.size is not None:
            self.__dict__["size"] = whole_number("Pool: size", self.size, least=1)
        if not isinstance(self.hours, str):
            raise TypeError(f"Pool: hours is {self.hours!r}; write 'Mon-Fri 8-17'")
        parse_hours(self.hours, on_call=False)
        if self.discipline not in DISCIPLINES:
            raise unknown_name("discipline of a Pool:", self.discipline, DISCIPLINES)
        self.__dict__.update(
            changeover=amount("Pool: changeover", self.changeover),
            members=tuple(self.members),
        )


def check_staff(activities: Mapping[str, Activity], pools: Mapping[str, Pool]) -> None:
    """Refuse an activity whose pools are unknown, or too small for it."""
    for name, activity in activities.items():
        for pool in (*activity.pools, *activity.helpers):
            if pool not in pools:
                raise unknown_name("pool", pool, pools)
            most = max(servers_on_duty(pools[pool].hours, pools[pool].size).values)
            if activity.most_needed(pool) > most:
                raise ValueError(
                    f"{name!r} needs {activity.most_needed(pool)} of the pool {pool!r} "
                    f"at once, and it has {most:g}; raise its size"
                )
