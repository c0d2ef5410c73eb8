"""Tables with one row a visit and several times, such as arrived, seen and left."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from desim.tables.csv import TEXT
from desim.twin.log.columns import ColumnRoles
from desim.twin.log.event_times import dated_column, lengths_of, read_times
from desim.twin.log.lost_rows import are_many
from desim.twin.log.names import is_named
from desim.twin.log.visit_stages import (
    VisitPart,
    is_blank_unserved,
    usual_last,
    visit_stages,
)
from desim.twin.parts import UNSERVED

_MOST_OUT_OF_ORDER = 0.2
_DAY = pd.Timedelta(days=1)


def visit_events(
    table: pd.DataFrame,
    labels: pd.DataFrame,
    roles: ColumnRoles,
    options: dict[str, Any],
) -> tuple[pd.DataFrame, dict[str, int], str, bool]:
    """The events, the counts of faults, how the times were read, and if that is sure.

    ``labels`` has each row's case, resource and so on. The staff go with the service;
    the time between two events is a wait.
    """
    times, placeholders = _ordered_times(table, roles, options)
    if (wait := roles.columns.get("wait")) is not None and len(roles.moments) > 1:
        times[wait] = _unrounded(times, labels["resource"])
    stages, service, inside = visit_stages(times, labels["resource"])
    wrong = _out_of_order(times, stages)
    if are_many(count := int(wrong.any(axis=1).sum()), len(times)):
        raise ValueError(
            f"in {count:,} of {len(times):,} visits the times are not in the order "
            f"{list(times)}, first in row {wrong.any(axis=1).argmax() + 1}; mend their "
            "times, or drop those rows if they were no visits"
        )
    is_blank, times = times.isna().all(axis=1), times.mask(wrong)
    last, parts = times[usual_last(times)], []
    has_left = pd.Series(False, times.index)
    for stage in stages:
        part = labels.assign(start=times[stage.start], end=times[stage.end])
        if stage != service:
            part["resource"] = part["resource"].where(np.zeros(len(part), bool))
        if stage != service or "activity" not in roles.columns:
            part["activity"] = stage.name
        begun = part["start"].notna() | (wrong[stage.start] & part["end"].notna())
        if stage == service and is_blank_unserved(times, stage, part["resource"]):
            only_last = times.loc[:, stage.end : last.name].count(axis=1) == 1
            gone = ~begun & last.notna() & only_last
            _check_unserved(part["resource"][gone], len(part), stage.start)
            has_left = gone & part["resource"].isna()  # the others only lack a start
            parts.append(part.assign(activity=UNSERVED, start=last, end=last)[has_left])
            begun |= part["end"].notna() & part["resource"].notna()
        parts.append(part[begun & ~has_left])
    parts.append(labels.assign(start=last, end=last)[is_blank])  # for the log to count
    counts = {"placeholder dates": placeholders, "times out of order": count}
    read = [
        f"{name!r} at {start!r}"
        if start == end
        else f"{name!r} from {start!r} to {end!r}"
        for name, start, end in stages
    ]
    note = f"Each row is a visit, with waits between these: {', '.join(read)}."
    if inside:
        note += f" Only some visits have {inside}, within the service; not used."
    names = dict.fromkeys(["activity", "resource"], TEXT)
    events = pd.concat([part.astype(names) for part in parts])
    events = events.sort_index(kind="stable").reset_index(drop=True)
    return events, counts, note, not inside and _is_plain_visit(roles.moments)


def _out_of_order(times: pd.DataFrame, stages: list[VisitPart]) -> pd.DataFrame:
    """Which times to take as missing, so that the rest of their visit still counts.

    They are an arrival after most other times, any time before the arrival, and a start
    after its end.
    """
    first, others = times.iloc[:, 0], times.iloc[:, 1:]
    is_late = others.lt(first, axis=0).sum(axis=1) > others.count(axis=1).clip(2) / 2
    wrong = times.lt(first.mask(is_late), axis=0)
    wrong[first.name] = is_late
    for _, start, end in stages:
        wrong[start] |= (times[end] < times[start]) & ~wrong[end]
    return wrong


def _unrounded(times: pd.DataFrame, staff: pd.Series) -> pd.Series:
    """The starts, of arrivals, starts and ends, where a rounded wait gave the start.

    One that is within the rounding of an end by the same staff is at that end.
    """
    arrived, start, end = (times.iloc[:, at].dt.as_unit("us") for at in range(3))
    step = (start - arrived).drop_duplicates().sort_values().diff().min()
    rows = pd.DataFrame({"staff": pd.factorize(staff)[0], "start": start, "end": end})
    starts = rows[["staff", "start"]].dropna().sort_values("start")
    ends = rows[["staff", "end"]].dropna().sort_values("end")
    nearest = pd.merge_asof(
        starts, ends, left_on="start", right_on="end", by="staff", direction="nearest"
    )
    freed = nearest["end"].set_axis(starts.index).reindex(start.index)
    is_near = (freed - start).abs() < min(pd.Timedelta(minutes=1), step)
    return start.mask(is_near & (freed >= arrived) & (freed < end), freed)


def _check_unserved(staff: pd.Series, visits: int, start: Any) -> None:
    """Refuse many visits that name their staff, and may or may not have been served."""
    if are_many(named := int(staff.notna().sum()), visits):
        raise ValueError(
            f"{named:,} visits name their staff and have no time in {start!r}. If they "
            "left unserved, blank their staff; if they were served, fill in that time"
        )


def _is_plain_visit(moments: list[Any]) -> bool:
    """Whether the names leave no doubt: each is a start or an end, but for "seen"."""
    named = [is_named(n, "start", "arrival", "end", "departure") for n in moments]
    if len(moments) == 1:  # a "start" may be that of the wait, or of the service
        return is_named(moments[0], "arrival")
    return sum(named) >= len(named) - (len(named) <= 3)


def _ordered_times(
    table: pd.DataFrame, roles: ColumnRoles, options: dict[str, Any]
) -> tuple[pd.DataFrame, int]:
    """The times of each row, in their usual order, and the number of placeholders."""
    found, days, placeholders = read_times(table, roles.moments, roles.columns, options)
    times = pd.DataFrame(dict(zip(roles.moments, found, strict=True)))
    on_clock = [
        n for n, day in zip(roles.moments, days, strict=True) if day is not None
    ]
    for name in on_clock:  # some systems write 0:00:00 for a stage that was skipped
        midnight = times[name] == times[name].dt.normalize()
        usual = (times[name] - times[name].dt.normalize())[~midnight].value_counts()
        if midnight.sum() > 5 * max(usual, default=1):
            times[name] = times[name].mask(midnight)
            placeholders += int(midnight.sum())
    later = {
        n: sum(_share_later(times[n], times[m]) > 0.5 for m in times) for n in times
    }
    times = times[sorted(times, key=later.__getitem__)]
    if times.columns[0] in on_clock and is_named(times.columns[0], "end", "departure"):
        times = times.iloc[:, np.roll(np.arange(times.shape[1]), -1)]  # mostly at night
    first = times.columns[0]
    dated = None
    if len(on_clock) == len(days) and len(set(days)) == 1:
        dated = dated_column(days[0], list(times.loc[:, : usual_last(times)]))
    is_early = pd.Series(
        False, times.index
    )  # the visit began on the day before its date
    for name in times.columns[1:]:
        if name in on_clock:  # the visit went on past midnight
            is_next_day = times[name] < times[first] - _DAY / 4
            times[name] = times[name].mask(is_next_day, times[name] + _DAY)
            is_early |= is_next_day & (name in times.loc[:, : dated or first])
        if _share_later(times[first], times[name]) > _MOST_OUT_OF_ORDER:
            raise ValueError(
                f"the times in {list(times)} come in no usual order, so a row is not "
                "clearly one visit; pass start= and end="
            )
    for name in on_clock:
        times[name] = times[name].mask(is_early, times[name] - _DAY)
    for role, since in (("wait", 0), ("duration", -1), ("total", 0)):
        if (name := roles.columns.get(role)) is not None:
            time = times.iloc[:, since] + lengths_of(table[name], options["unit"])
            times.insert(1 if role == "wait" else times.shape[1], name, time)
    return times, placeholders


def _share_later(one: pd.Series, other: pd.Series) -> float:
    """How often the first time is the later, in the rows where they differ."""
    later, earlier = (one > other).sum(), (one < other).sum()
    return float(later / max(later + earlier, 1))
