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
    for name, visits in Routes.of(twin).visits().items():
        activity = twin.activities.get(name)
        if activity and staffed.keys() >= set(activity.pools):
            for pool in activity.pools:
                work = activity.service.mean * activity.factor
                work += twin.pools[pool].changeover
                total = sum(staffed[each] for each in activity.pools)
                loads[pool] += cases * visits * work / total
    return loads


def activity_loads(twin: Twin) -> dict[str, float]:
    """The load on each activity's pools; where they are unknown, its visits an hour."""
    rate = arrival_rate(twin.arrivals)
    if rate is None:
        return {}
    cases = rate.total(WEEK) / WEEK * twin.demand
    pools, visits = pool_loads(twin), Routes.of(twin).visits()
    return {
        name: max((pools.get(pool, 0.0) for pool in activity.pools), default=0.0)
        or cases * visits[name]
        for name, activity in twin.activities.items()
        if name in visits
    }
