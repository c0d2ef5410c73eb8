"""The work that a twin's staff are offered, over the work that they can do."""

from __future__ import annotations

from typing import TYPE_CHECKING

from desim.twin.hours import WEEK, arrival_rate, servers_on_duty
from desim.twin.routes import Routes

if TYPE_CHECKING:
    from desim.twin.model import Twin


def pool_loads(twin: Twin) -> dict[str, float]:
    """Work over staffed time. Pools share an activity by their staffed time."""
    rate = arrival_rate(twin.arrivals)
    if rate is None:
        return {}
    cases = rate.total(WEEK) * twin.demand
    staffed = {
        name: servers_on_duty(pool.hours, pool.size).total(WEEK)
        for name, pool in twin.pools.items()
        if pool.size
    }
    loads = dict.fromkeys(staffed, 0.0)
    visits = Routes.of(twin).visits()
    for name, activity in twin.activities.items():
        jobs, work = (
            cases * visits.get(name, 0),
            activity.service.mean * activity.factor,
        )
        for able in (activity.pools, *([pool] for pool in activity.helpers)):
            if staffed.keys() >= set(able):
                total = sum(staffed[pool] for pool in able)
                for pool in able:
                    loads[pool] += jobs * (work + twin.pools[pool].changeover) / total
    return loads


def visit_rates(twin: Twin) -> dict[str, float]:
    """The visits an hour to each step; none are known if the arrivals are times."""
    rate = arrival_rate(twin.arrivals)
    if rate is None:
        return {}
    cases = rate.total(WEEK) / WEEK * twin.demand
    return {name: cases * visits for name, visits in Routes.of(twin).visits().items()}


def staff_loads(twin: Twin) -> dict[str, float]:
    """The highest load on each activity's pools; 0 where they have no limit."""
    pools = pool_loads(twin)
    return {
        name: max((pools.get(pool, 0.0) for pool in activity.pools), default=0.0)
        for name, activity in twin.activities.items()
    }
