"""Find the column that says which case a row belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from desim.twin.log.names import KEYS, ambiguous, rank, role_words, words_of


def case_roles(
    head: pd.DataFrame, names: Sequence[Any], *, has_activity: bool
) -> dict[str, Any]:
    """The "case" among ``names``, with its "person" if it counts that person's visits.

    A visit goes before the patient who made it. Of two other keys that group the rows
    differently, neither is chosen.
    """
    explicit, visits, items, persons = (
        _keys(role, names) for role in ("case", "visit", "item", "person")
    )
    if visits:
        items = [name for name in items if name not in persons and name not in visits]
    found = explicit or [*visits, *items] or persons
    if not found:  # a looser name, such as "Case reference (internal)"
        found = [name for name in names if rank("case", name)][:1]
    if len(found) > 1:
        # With activities, a case has several rows. Without, it has one.
        found = [n for n in found if is_key(head[n]) != has_activity] or found
    if not found:
        return {}
    case = found[0]
    if others := [name for name in found if not _alike(head, case, name)]:
        raise ambiguous("case", [case, *others])
    if (
        case in visits
        and persons
        and _pairs(head, case, persons[0]) > 1.5 * (head[case].nunique())
    ):
        return {"case": case, "person": persons[0]}
    return {"case": case}


def is_key(column: pd.Series) -> bool:
    """Whether nearly every row has a value of its own."""
    return bool(column.nunique() >= 0.95 * len(column))


def _keys(role: str, names: Sequence[Any]) -> list[Any]:
    """The names of keys of a role: like "Visit", or else like "ED visit number"."""
    ranks = {name: found for name in names if (found := rank(role, name))}
    ordered = sorted(ranks, key=ranks.__getitem__)
    endings = KEYS | role_words(role)
    return [name for name in ordered if ranks[name][0] == 0] or [
        name for name in ordered if words_of(name)[-1] in endings
    ]


def _pairs(head: pd.DataFrame, one: Any, other: Any) -> int:
    return len(head[[one, other]].dropna().drop_duplicates())


def _alike(head: pd.DataFrame, one: Any, other: Any) -> bool:
    """Whether two columns put the rows into the same groups."""
    return one == other or (
        head[one].nunique() == head[other].nunique() == _pairs(head, one, other)
    )
