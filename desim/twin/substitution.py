"""A group of a twin's activities, replaced by a stand-in that learned from the log."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from desim.core.errors import unknown_name
from desim.substitution.passages import Passages
from desim.twin.discovery.routing import blocks_of
from desim.twin.discovery.walk import walk
from desim.twin.log.log import Log, as_log, timeline_of
from desim.twin.log.timeline import changes
from desim.twin.routes import Routes

if TYPE_CHECKING:
    from desim.twin.model import Twin


def passages(twin: Twin, log: Log, activities: Sequence[str]) -> Passages:
    """See ``Twin.passages``. A case enters when the step before the group ends."""
    group, line = _group(twin, activities), timeline_of(as_log(log))
    member = np.array([name in group for name in line.activities])
    rows = np.flatnonzero(member[line.activity])
    if not len(rows):
        raise ValueError(f"the log has no event of {list(group)}")
    ready = walk(line, blocks_of(Routes.of(twin))).ready[rows]
    ready = np.fmin(ready, line.start[rows])
    case, end = line.case[rows], line.end[rows]
    so_far = pd.Series(end).groupby(case).cummax().to_numpy()
    # A case that became ready after its last end in the group has been elsewhere.
    back = (ready > np.roll(so_far, 1) + 1e-7) & ~line.is_first[rows]
    heads = np.flatnonzero(changes(case) | back)
    tails = np.append(heads[1:], len(rows)) - 1
    within = [
        sum(p for to, p in twin.routing.get(name, {}).items() if to in group) > 0.5
        for name in line.activities
    ]
    is_last = np.append(line.is_first[1:], True)[rows[tails]]
    stays_on = np.array(within)[line.activity[rows[tails]]]
    awaits_more = is_last & stays_on & line.open_cases[case[tails]]
    inside = np.isinf(so_far[tails]) | awaits_more
    entered = ready[heads]
    left = np.where(inside, np.nan, so_far[tails]) - entered.min()
    frame = pd.DataFrame({"entered": entered - entered.min(), "left": left})
    last = np.nanmax([line.now - entered.min(), *frame.max()])
    return Passages.from_frame(frame, end=float(last))


def checked_group(
    twin: Twin,
    activities: Sequence[str],
    stand_in: Any,
    replaced: Collection[str],
    allow_shared: bool,
) -> tuple[str, ...]:
    """The activities, if a stand-in may do them. Others do the ``replaced`` already."""
    group = _group(twin, activities)
    if not hasattr(stand_in, "attach"):
        raise TypeError(
            f"stand_in is {stand_in!r:.60}; pass what surrogate.StandIn.fit("
            "twin.passages(log, activities)) returns"
        )
    if twice := [name for name in replaced if name in group]:
        raise ValueError(f"{twice[0]!r} is done by a stand-in already")
    if impatient := [n for n in group if twin.activities[n].patience is not None]:
        raise ValueError(
            f"cases give up waiting for {impatient[0]!r}, which a stand-in cannot show; "
            "leave it out of the group"
        )
    staff = {name: {*a.pools, *a.helpers} for name, a in twin.activities.items()}
    own = set().union(*(staff[name] for name in group))
    for name, pools in staff.items():
        shared = sorted(own & pools)
        if shared and name not in group and not allow_shared:
            raise ValueError(
                f"the pool {shared[0]!r} also does {name!r}, which would no longer "
                "compete with this group; add it to the group, or pass allow_shared=True"
            )
    return group


def _group(twin: Twin, activities: Sequence[str]) -> tuple[str, ...]:
    names = [activities] if isinstance(activities, str) else list(activities)
    if not names:
        raise ValueError("activities is empty; name at least one")
    for name in names:
        if name not in twin.activities:
            raise unknown_name("activity", name, twin.activities)
    routes = Routes.of(twin)
    for block, branches in blocks_of(routes).items():
        members = routes.contents[block]
        inside_one = any(branch >= set(names) for branch in branches)
        if members & set(names) and not (members <= set(names) or inside_one):
            raise ValueError(
                f"the group cuts across {block!r}; take all of {sorted(members)}, "
                "or stay within one of its branches"
            )
    return tuple(dict.fromkeys(names))
