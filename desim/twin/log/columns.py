"""Find a log's case, activity, resource and time columns, by name or by content."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from desim.tables.numbers import ANY_NUMBER, MISSING
from desim.tables.read import find_column, plain_name

STARTS = frozenset(["start", "started", "starting", "begin", "began", "inprogress"])
ENDS = frozenset(["complete", "completed", "completion", "end", "ended", "finish"])
STARTS |= {"beginn", "debut", "inicio"}
ENDS |= {"ende", "fin", "finished", "stop", "stopped", "done", "ateabort", "aborted"}
# The other stages of the XES standard, which mark neither end of the work.
STAGES = STARTS | ENDS | {"schedule", "scheduled", "assign", "suspend", "resume"}
STAGES |= {"reassign", "withdraw", "autoskip", "manualskip", "piabort"}

# The words that name each role, the surest first.
_WORDS = {
    "case": "caseconceptname case trace processinstance patient encounter visit "
    "admission episode ticket incident order application claim request job lot entity "
    "customer shipment item part fall vorgangsnummer auftrag caso dossier zaak cas",
    "activity": "conceptname activity task step operation action event handling "
    "procedure stage aktivitat vorgang tatigkeit schritt actividad activite activiteit "
    "atividade attivita tarea tache etape station",
    "resource": "orgresource resource employee staff worker operator performer "
    "performedby originator user agent assignee assignedto clinician nurse doctor "
    "person technician who machine server ressource bearbeiter mitarbeiter recurso "
    "medewerker risorsa station",
    "role": "orgrole role pool team orggroup",
    "instance": "conceptinstance activityinstance",
    "start": "start started begin began from in beginn anfang startzeit debut inicio "
    "inizio starttijd",
    "end": "end ended complete completed completion finish finished stop to out until "
    "done ende endzeit fin fim fine einde eindtijd timetimestamp timestamp",
    "duration": "duration dauer duree duracion processingtime servicetime",
}
_FILLER = {"id", "no", "nr", "num", "number", "name", "key", "code", "ref", "label"}
_FILLER |= {"time", "date", "datetime", "timestamp", "ts", "at", "on", "utc", "stamp"}
_PLANS = {"plan", "planned", "scheduled", "expected", "estimated", "due", "target"}
_NO_WORK = {"wait", "waiting", "queue", "idle", "delay", "cycle", "lead", "sla"}
_SIDES = ("start", "end")
_SUFFIX = re.compile(f"({'|'.join(sorted(_FILLER))})*")
_DATE = r"\d[-./ ]\d\d?[-./]\d|\d[-. ]+[a-z]{3,9}[-. ]+\d\d|[a-z]{3} \d\d?,? \d{4}|\d年"
_DATE += r"|\d{8}[t _-]\d\d:?\d\d"  # ISO 8601's basic format
_KINDS = [  # each with the share of a column's cells that must fit it
    ("clock", re.compile(r"(?i)\d+:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?"), 0.5),
    ("number", ANY_NUMBER, 0.9),
    ("date", re.compile(rf"(?is)([a-z]+,? )?(\d{{0,3}}|[a-z]{{0,6}})({_DATE}).*"), 0.5),
]
_SAMPLE = 5000


def find_roles(
    table: pd.DataFrame, given: Mapping[str, str | None]
) -> tuple[dict[str, Any], list[str]]:
    """Map roles to columns, and list the roles that were told by content alone."""
    roles = {r: find_column(table, n).name for r, n in given.items() if n is not None}
    head = table.iloc[:_SAMPLE]
    kinds = {name: kind_of(head[name]) for name in head}

    def free(*wanted: str) -> list[Any]:
        return [c for c in head if kinds[c] in wanted and c not in roles.values()]

    def by_name(role: str, *wanted: str) -> None:
        names = free(*wanted)
        if role == "activity" and len(head) >= 20:  # an "Event ID" is no activity
            names = [n for n in names if not (_rank(role, n) and head[n].is_unique)]
        if role not in roles and (name := _best_named(role, names)) is not None:
            roles[role] = name

    _find_times(head, roles, free("clock") or free("date") or free("number"), kinds)
    if "lifecycle" not in roles and len({"start", "end"} & roles.keys()) == 1:
        stages = [c for c in free("text") if _is_lifecycle(head[c])]
        roles.update({"lifecycle": stages[0]} if stages else {})
    for role in ("instance", "case", "activity", "resource", "role"):
        by_name(role, "text", "number", "empty")
    if not ({"start", "end"} <= roles.keys() or "lifecycle" in roles):
        by_name("duration", "number", "clock", "text")
    guessed = [role for role in ("case", "activity") if role not in roles]
    timed = {"start", "end"} <= roles.keys() or "duration" in roles
    if guessed == ["activity"] and timed and table[roles["case"]].is_unique:
        return roles, []  # one step a case, as in a log of calls, needs no name
    for role in guessed:
        roles[role] = _by_content(role, head, free("text", "number"), roles)
    if "resource" not in roles and guessed:
        left = [c for c in free("text") if _variety(head, roles["case"], c) > 0.3]
        if len(left) == 1 and head[left[0]].nunique() < len(head) / 4:
            roles["resource"], guessed = left[0], [*guessed, "resource"]
    return roles, guessed


def kind_of(column: pd.Series) -> str:
    """What a column holds: "date", "clock", "number", "text" or "empty"."""
    if column.dtype.kind in "Mmiuf":
        return {"M": "date", "m": "clock"}.get(column.dtype.kind, "number")
    first = column.iloc[:_SAMPLE].dropna()[:100]
    cells = (str(cell).strip() for cell in first.tolist())
    text = [cell for cell in cells if cell.lower() not in MISSING]
    for kind, form, share in _KINDS:
        if sum(bool(form.fullmatch(cell)) for cell in text) > share * len(text):
            return kind
    return "text" if text else "empty"


def words_of(name: object) -> list[str]:
    """The words of a name such as "startTime" or "Case_ID", without accents."""
    text = unicodedata.normalize("NFKD", str(name))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def _rank(role: str, name: object) -> tuple[int, int] | None:
    """How well a name fits a role; lower is better."""
    words = words_of(name)
    core = "".join(word for word in words if word not in _FILLER)
    joined, ranks = "".join(words), []
    for order, word in enumerate(_WORDS[role].split()):
        if word == core or (
            joined.startswith(word) and _SUFFIX.fullmatch(joined, len(word))
        ):
            # Of "Activity" and "Activity ID", the first reads better.
            coded = role != "case" and words[-1] in ("id", "code", "no", "nr")
            ranks.append((0, 2 * order + coded))
        elif word in words and not (words[0] == "case" and role != "case"):
            ranks.append((1, 2 * order))
    return min(ranks, default=None)


def _best_named(role: str, names: list[Any]) -> Any | None:
    ranks = {name: rank for name in names if (rank := _rank(role, name))}
    if role in ("case", "activity", "resource", "role"):
        # "Case type" and "Resource cost" are about the role, and do not hold it.
        about = {"cost", "count", "duration", "priority", "status", "age", "amount"}
        about |= {"type", "group", "class"} if role == "case" else {"instance"}
    else:
        about = _PLANS | _NO_WORK if role == "duration" else _PLANS
    ranks = {n: r for n, r in ranks.items() if not about & set(words_of(n))}
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1 and role in ("case", "activity", "resource", "start", "end"):
        raise ValueError(f"the {role} could be any of {best}; pass {role}={best[0]!r}")
    return best[0] if best else None


def _find_times(
    head: pd.DataFrame, roles: dict[str, Any], names: list[Any], kinds: dict[Any, str]
) -> None:
    dates = [c for c in head if kinds[c] == "date" and c not in roles.values()]
    texts = (head[name][:200].astype("string") for name in dates)
    if any(text.str.contains(r"\d:\d\d").any() for text in texts):
        names = dates  # a column of hours and minutes is then a duration
    names = [name for name in names if not _rank("duration", name)]
    if names and kinds[names[0]] == "number":
        clues = _FILLER - {"id", "no", "nr", "num", "number", "name", "key", "code"}
        names = [
            name
            for name in names
            if _rank("start", name) or _rank("end", name) or clues & set(words_of(name))
        ]
    for role in ("start", "end"):
        found = _best_named(role, [n for n in names if n not in roles.values()])
        if role not in roles and found is not None:
            roles[role] = found
    # A plain "End time" is one even if its first cells are empty or not times.
    for name in head.columns.difference(list(roles.values()), sort=False):
        if (role := re.sub("(date)?time(stamp)?$", "", plain_name(name))) in _SIDES:
            roles.setdefault(role, name)
    left = [name for name in names if name not in roles.values()]
    if "start" in roles or "end" in roles:
        plain = [n for n in left if set(words_of(n)) <= _FILLER]
        if "end" not in roles and len(plain) == 1:
            roles["end"] = plain[0]
    elif len(left) == 1:
        roles["end"] = left[0]
    elif len(left) == 2:
        roles["either"], roles["end"] = left  # the reader puts the earlier one first
        roles["start"] = roles["either"]
    else:
        found = f"the times could be any of {left}" if left else "no column holds times"
        raise ValueError(
            f"{found}; pass start= and end=, from the columns {list(head.columns)}"
        )


def _is_lifecycle(column: pd.Series) -> bool:
    shares = column.dropna().astype(str).value_counts(normalize=True)
    stages = [plain_name(value) in STAGES for value in shares.index]
    return bool(shares[stages].sum() > (0.7 if len(shares) > 3 else 0.4))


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
            f"pass {role}=, one of {list(head.columns)}"
        )
    return ranked[0]
