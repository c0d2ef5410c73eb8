"""Tables with one row a visit and several times, such as arrived, seen and left."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from desim.tables.csv import TEXT
from desim.twin.log.columns import ColumnRoles
from desim.twin.log.event_times import lengths_of, read_times
from desim.twin.log.names import FILLER, WAITS, is_named, role_words, words_of

ONLY_ACTIVITY = "service"
_UNSERVED = "left unserved"
_MOST_OUT_OF_ORDER = 0.2
_DAY = pd.Timedelta(days=1)


class VisitPart(NamedTuple):
    """Work between the times in two columns, or an instant if they are the same."""

    name: str
    start: Any
    end: Any


def visit_events(
    table: pd.DataFrame,
    labels: pd.DataFrame,
    roles: ColumnRoles,
    options: dict[str, Any],
) -> tuple[pd.DataFrame, dict[str, int], str]:
    """The events of each row, the counts of faults, and how the times were read.

    ``labels`` has each row's case, resource and so on. The staff go with the last
    work of a visit; the time between two events is a wait.
    """
    times, placeholders = _ordered_times(table, roles, options)
    early = times.lt(times.iloc[:, 0], axis=0).any(axis=1).to_numpy()
    untimed = times.isna().all(axis=1).to_numpy()
    stages, parts = _stages(list(times), _usual_last(times)), []
    served = [stage for stage in stages if stage.start != stage.end][-1:]
    last = times[_usual_last(times)]
    for stage in stages:
        part = labels.assign(start=times[stage.start], end=times[stage.end])
        if stage not in served:
            part["resource"] = part["resource"].where(np.zeros(len(part), bool))
        if stage not in served or "activity" not in roles.columns:
            part["activity"] = stage.name
        begun = part["start"].notna()
        if stage.end == last.name and stage in served:  # some leave without it
            gone = part[~begun & last.notna() & ~early]
            parts.append(
                gone.assign(activity=_UNSERVED, resource=None, start=gone["end"])
            )
        parts.append(part[begun & ~early])
    counts = {"placeholder dates": placeholders, "no time": int(untimed.sum())}
    counts["end before start"] = int(early.sum())
    read = [
        f"{name!r} at {start!r}"
        if start == end
        else f"{name!r} from {start!r} to {end!r}"
        for name, start, end in stages
    ]
    note = f"Each row is a visit, with waits between these: {', '.join(read)}."
    names = dict.fromkeys(["activity", "resource"], TEXT)
    events = pd.concat([part.astype(names) for part in parts])
    return events.sort_index(kind="stable").reset_index(drop=True), counts, note


def is_plain_visit(moments: list[Any]) -> bool:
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
    for name in times.columns[1:]:
        if name in on_clock:  # the visit went on past midnight
            is_next_day = times[name] < times[first] - _DAY / 4
            times[name] = times[name].mask(is_next_day, times[name] + _DAY)
        if _share_later(times[first], times[name]) > _MOST_OUT_OF_ORDER:
            raise ValueError(
                f"the times in {list(times)} come in no usual order, so a row is not "
                "clearly one visit; pass start= and end="
            )
    for role, since in (("wait", 0), ("duration", -1), ("total", 0)):
        if (name := roles.columns.get(role)) is not None:
            times[name] = times.iloc[:, since] + lengths_of(
                table[name], options["unit"]
            )
    return times, placeholders


def _share_later(one: pd.Series, other: pd.Series) -> float:
    """How often the first time is the later, in the rows where they differ."""
    later, earlier = (one > other).sum(), (one < other).sum()
    return float(later / max(later + earlier, 1))


def _usual_last(times: pd.DataFrame) -> Any:
    """The last column that most visits have, so not a time of death or of reopening."""
    filled = times.notna().sum()
    return filled.index[filled >= filled.max() / 2][-1]


def _stages(names: list[Any], last: Any) -> list[VisitPart]:
    """Pair "triage start" with "triage end". Of the rest, service ends at ``last``."""
    stages: list[VisitPart] = []
    for before, name in itertools.pairwise([None, *names]):
        follows = bool(stages) and stages[-1].start == before  # an instant, so far
        closes = is_named(name, "end", "departure") and _stem(name) == _stem(before)
        if closes and WAITS & set(words_of(name)):
            if name != names[-2]:  # else its end is the start of the service
                continue
        elif follows and closes and (_stem(name) or len(stages) > 1):
            stages[-1] = VisitPart(_stem(name), before, name)
            continue
        elif follows and name == last:
            stages[-1] = VisitPart(ONLY_ACTIVITY, before, name)
            continue
        stages.append(VisitPart(_label(name) if stages else "arrival", name, name))
    return [stage._replace(name=stage.name or ONLY_ACTIVITY) for stage in stages]


def _stem(name: Any) -> str:
    sides = role_words("start", "end", "arrival", "departure") - {"registration"}
    return " ".join(w for w in words_of(name) if w not in FILLER | sides)


def _label(name: Any) -> str:
    return " ".join(w for w in words_of(name) if w not in FILLER) or str(name)
