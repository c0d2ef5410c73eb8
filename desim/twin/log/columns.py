"""Find a table's case, activity, resource and time columns, by name or by content."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from desim.tables.read import find_column, plain_name
from desim.twin.log.case_key import case_roles, is_key
from desim.twin.log.lifecycle import is_lifecycle
from desim.twin.log.names import (
    FILLER,
    KEYS,
    LENGTHS,
    PLANS,
    SAMPLE,
    best_named,
    is_named,
    is_wait,
    kind_of,
    words_of,
)

_SIDES = ("start", "end")
_BOOKKEEPING = {"updated", "modified", "exported", "extracted"}
_FEWEST_BETWEEN = 20  # rows that show a number to be a time
_LABELS = ("text", "number", "empty")
_BEGINS, _ENDS = ("start", "arrival"), ("end", "departure")


@dataclasses.dataclass
class ColumnRoles:
    """What the columns of a table are for.

    Attributes:
        columns: ColumnRoles, such as "case", mapped to columns.
        guessed: The roles that were told by content alone.
        is_by_row: Whether each row is a case. It may then have no key.
        moments: If a row is a whole visit, the columns of its times.
    """

    columns: dict[str, Any]
    guessed: list[str] = dataclasses.field(default_factory=list)
    is_by_row: bool = False
    moments: list[Any] = dataclasses.field(default_factory=list)


def given_roles(table: pd.DataFrame, given: Mapping[str, str | None]) -> dict[str, Any]:
    """The roles that the user named, mapped to their columns."""
    return {r: find_column(table, n).name for r, n in given.items() if n is not None}


def find_roles(table: pd.DataFrame, given: Mapping[str, str | None]) -> ColumnRoles:
    """The roles of a table's columns, beside those that the user ``given``."""
    finder = _RoleFinder(table.iloc[:SAMPLE], given_roles(table, given))
    return finder.of_visits() or finder.of_events()


class _RoleFinder:
    def __init__(self, head: pd.DataFrame, roles: dict[str, Any]) -> None:
        self.head, self.roles = head, roles
        self.kinds = {name: kind_of(head[name]) for name in head}

    def of_visits(self) -> ColumnRoles | None:
        """The roles if each row is a visit, with three times or more."""
        head, roles = self.head, self.roles
        if roles.keys() & {"start", "end", "lifecycle"}:
            return None
        moments = self._moments()
        if moments and self.kinds[moments[0]] == "number":
            moments = [name for name in moments if is_named(name, *_BEGINS, *_ENDS)]
            moments = self._with_numbers_between(moments)
        lengths = self._lengths(moments)
        if len(moments) + len(lengths) < 3:
            return None
        labels = [name for name in self._free(*_LABELS) if name not in moments]
        has_activity = "activity" in roles or self._activity(labels) is not None
        found = {} if "case" in roles else case_roles(head, labels, has_activity=False)
        found |= roles
        if "case" not in found or "person" in found or not is_key(head[found["case"]]):
            if has_activity and "case" in found:
                self._check_events(found["case"], moments)
                return None  # events, with a third time such as that of a request
            found = roles
        self.roles = found | lengths
        for role in ("resource", "role"):
            self._by_name(role, "text", "empty", *(["number"] * (role == "resource")))
        return ColumnRoles(self.roles, is_by_row=True, moments=moments)

    def of_events(self) -> ColumnRoles:
        """The roles if each row is an event, or a stage of one."""
        head, roles = self.head, self.roles
        guessed = self._find_times()
        if "lifecycle" not in roles and len({"start", "end"} & roles.keys()) == 1:
            stages = [c for c in self._free("text") if is_lifecycle(head[c])]
            roles.update({"lifecycle": stages[0]} if stages else {})
        self._by_name("instance", *_LABELS)
        if "case" not in roles:
            labels = self._free(*_LABELS)
            named = "activity" in roles or self._activity(labels) is not None
            roles |= case_roles(
                head, labels, has_activity=named or "lifecycle" in roles
            )
        if "activity" not in roles:
            activity = self._activity(self._free(*_LABELS))
            roles.update({} if activity is None else {"activity": activity})
        for role in ("resource", "role"):
            self._by_name(role, *_LABELS)
        if not ({"start", "end"} <= roles.keys() or "lifecycle" in roles):
            self._by_name("duration", "number", "clock", "text")
        if self._has_one_row_a_case():
            return ColumnRoles(roles, guessed, is_by_row=True)
        unnamed = [role for role in ("case", "activity") if role not in roles]
        for role in unnamed:
            roles[role] = _by_content(role, head, self._free("text", "number"), roles)
        if "resource" not in roles and unnamed:
            left = [
                c for c in self._free("text") if _variety(head, roles["case"], c) > 0.3
            ]
            if len(left) == 1 and head[left[0]].nunique() < len(head) / 4:
                roles["resource"], unnamed = left[0], [*unnamed, "resource"]
        return ColumnRoles(roles, guessed + unnamed)

    def _with_numbers_between(self, moments: list[Any]) -> list[Any]:
        """Some times, and any other numbers that lie between them in nearly every row."""
        if len(moments) < 2:
            return moments
        names = self._free("number")
        keys = {name for name in names if is_named(name, "case", "visit", "item")}
        names = [name for name in names if name in moments or name not in keys]
        cells = self.head[names].astype("string")
        cells = cells.replace(",", ".", regex=True)
        numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float)
        numbers = numbers.dropna(subset=moments)
        first, last = numbers[moments].min(axis=1), numbers[moments].max(axis=1)
        between = numbers.ge(first, axis=0) & numbers.le(last, axis=0)
        share = between.sum() / numbers.count()
        is_time = share.gt(0.95) & numbers.count().ge(_FEWEST_BETWEEN)
        return [name for name in numbers if name in moments or is_time[name]]

    def _check_events(self, case: Any, moments: list[Any]) -> None:
        """Refuse rows that may be whole visits as well as the events of a ``case``."""
        head = self.head
        if len(moments) < 3 or not all(_variety(head, case, n) > 0 for n in moments):
            return
        may_return = "case" not in self.roles and is_named(case, "person")
        arrives = any(is_named(name, "arrival") for name in moments)
        if (may_return and arrives) or not any(is_named(n, *_SIDES) for n in moments):
            raise ValueError(
                f"{case!r} repeats, and a row has the times {moments}. If each row is a "
                "whole visit, add a column 'visit_id' that numbers the rows. If the rows "
                f"of one {case!r} are the steps of one case, pass start= and end="
            )

    def _lengths(self, moments: list[Any]) -> dict[str, Any]:
        """The columns of lengths that give the times of a visit that are not logged."""
        names = [n for n in self._free("number", "clock", "text") if n not in moments]
        names = [
            n for n in names if self.kinds[n] != "text" or _has_digits(self.head[n])
        ]
        waits = [name for name in names if is_wait(name)]
        if not moments or any(is_named(name, *_ENDS) for name in moments):
            arrives = any(is_named(name, "arrival") for name in moments)
            lacks_start = arrives and len(moments) == 2 and len(waits) == 1
            return {"wait": waits[0]} if lacks_start else {}
        found = {role: best_named(role, names) for role in ("duration", "total")}
        lengths = dict([(r, name) for r, name in found.items() if name is not None][:1])
        if lengths and len(moments) == len(waits) == 1:
            lengths["wait"] = waits[0]
        return lengths

    def _has_one_row_a_case(self) -> bool:
        """As in a log of calls. A key that no word names is then added to the roles."""
        head, roles = self.head, self.roles
        timed = {"start", "end"} <= roles.keys() or "duration" in roles
        if "activity" in roles or not timed:
            return False
        if "case" in roles and ("person" in roles or is_key(head[roles["case"]])):
            return True
        if "case" not in roles:
            keys = [c for c in self._free(*_LABELS) if KEYS & set(words_of(c)[-1:])]
            if keys and all(is_key(head[name]) for name in keys):
                roles["case"] = keys[0]
                return True
        return len(self._free("text", "number")) < 2 - ("case" in roles)

    def _free(self, *kinds: str) -> list[Any]:
        taken = list(self.roles.values())
        return [c for c in self.head if self.kinds[c] in kinds and c not in taken]

    def _by_name(self, role: str, *kinds: str) -> None:
        if role not in self.roles:
            name = best_named(role, self._free(*kinds))
            self.roles.update({} if name is None else {role: name})

    def _activity(self, names: list[Any]) -> Any | None:
        if len(self.head) >= 20:  # an "Event ID" is no activity
            names = [n for n in names if is_named(n, "activity")]
            names = [n for n in names if not self.head[n].is_unique]
        return best_named("activity", names)

    def _moments(self) -> list[Any]:
        """The columns that say when something happened, and not how long it took."""
        dates = [n for n in self._free("date") if not PLANS & set(words_of(n))]
        if len(dates) > 2:
            dates = [n for n in dates if not _BOOKKEEPING & set(words_of(n))]
        timed = [name for name in dates if _has_time_of_day(self.head[name])]
        names = self._free("clock") or dates or self._free("number")
        if timed:  # a column of hours and minutes is then a duration
            names = timed if len(timed) > 1 else dates
        return [name for name in names if _is_moment(name, self.kinds[name])]

    def _find_times(self) -> list[str]:
        """Add the start and the end to the roles, and list those that were guessed."""
        head, roles, names = self.head, self.roles, self._moments()
        for role in _SIDES:
            if role not in roles:
                found = best_named(role, [n for n in names if n not in roles.values()])
                roles.update({} if found is None else {role: found})
        # A plain "End time" is one even if its first cells are empty or not times.
        for name in head.columns.difference(list(roles.values()), sort=False):
            if (role := re.sub("(date)?time(stamp)?$", "", plain_name(name))) in _SIDES:
                roles.setdefault(role, name)
        left = [name for name in names if name not in roles.values()]
        has_activity = "activity" in roles or self._activity(self._free("text"))
        if len(names) == 2 and (len(left) == 2 or not has_activity):
            # Words such as "created" could otherwise be about the whole case.
            for role, other in zip(_SIDES, ("arrival", "departure"), strict=True):
                if role not in roles and (found := best_named(other, left)) is not None:
                    roles[role] = found
                    left.remove(found)
        if "start" in roles or "end" in roles:
            plain = [n for n in left if set(words_of(n)) <= FILLER]
            if "end" not in roles and len(plain) == 1:
                roles["end"] = plain[0]
        elif len(left) == 1:
            if best_named("duration", self._free("number", "clock", "text")) is None:
                roles["end"] = left[0]
            elif is_named(left[0], "arrival"):
                roles["start"] = left[0]
            else:
                roles["end"] = left[0]
                return [] if is_named(left[0], "departure") else ["end"]
        elif len(left) == 2:  # the reader puts the earlier one first
            roles["start"], roles["end"] = left
            return list(_SIDES)
        else:
            found = (
                f"the times could be any of {left}" if left else "no column holds times"
            )
            raise ValueError(
                f"{found}; pass start= and end=, from the columns {list(head.columns)}"
            )
        return []


def _is_moment(name: Any, kind: str) -> bool:
    """Whether a column of dates, clock times or numbers says when, and not how long."""
    words = set(words_of(name))
    if kind == "date":
        return True
    if is_named(name, "duration") or words & PLANS:
        return False
    if is_named(name, *_BEGINS, *_ENDS):
        return True
    return not words & LENGTHS and (kind == "clock" or bool(words & (FILLER - KEYS)))


def _has_digits(column: pd.Series) -> bool:
    """Whether text may be numbers with some flaw, which reading them will name."""
    return bool(column.dropna()[:100].astype("string").str.contains(r"\d").mean() > 0.5)


def _has_time_of_day(dates: pd.Series) -> bool:
    """A workbook gives a plain date as its midnight."""
    clocks = dates[:200].astype("string").str.extract(r"(\d+:\d\d(?::\d\d)?)")[0]
    return bool(clocks.str.contains("[1-9]").any())


def _variety(head: pd.DataFrame, case: Any, name: Any) -> float:
    """The share of a case's further events that bring a new value of a column."""
    cases = head[case].nunique()
    pairs = len(head[[case, name]].drop_duplicates())
    return (pairs - cases) / max(len(head) - cases, 1)


def _by_content(
    role: str, head: pd.DataFrame, names: list[Any], roles: dict[str, Any]
) -> Any:
    rows = len(head) / (2 if "lifecycle" in roles else 1)
    counts = {name: head[name].nunique() for name in names}
    if role == "case":  # many values, each on a few rows
        scores = {n: float(c) for n, c in counts.items() if 1 < c < 0.8 * rows}
    else:  # few values, which change within a case
        scores = {
            name: _variety(head, roles["case"], name) / np.sqrt(count)
            for name, count in counts.items()
            if 1 < count < 0.8 * rows
        }
    ranked = sorted((n for n in scores if scores[n] > 0), key=lambda n: -scores[n])
    if not ranked or (len(ranked) > 1 and scores[ranked[1]] > 0.9 * scores[ranked[0]]):
        raise ValueError(
            f"it is not clear which column is the {role}; "
            f"pass {role}=, one of {list(head.columns)}. If each row is a whole visit, "
            "write its times like 2024-01-31 08:30"
        )
    return ranked[0]
