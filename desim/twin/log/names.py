"""What a column's name and its cells say about it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from desim.tables.numbers import ANY_NUMBER, MISSING

SAMPLE = 5000  # the rows from which a column's content is told

# The words that name each role, the surest first. The first four may name a case.
_WORDS = {
    "case": "caseconceptname case trace processinstance fall caso zaak cas",
    "visit": "visit encounter stay admission episode attendance presentation call",
    "item": "patient ticket incident order application claim request job lot entity "
    "shipment item part vorgangsnummer auftrag dossier",
    "person": "patient customer subject caller client mrn",
    "activity": "conceptname activity task step operation action event handling "
    "procedure stage aktivitat vorgang tatigkeit schritt actividad activite activiteit "
    "atividade attivita tarea tache etape station",
    "resource": "orgresource resource employee staff worker operator performer "
    "performedby originator user agent assignee assignedto clinician nurse doctor "
    "provider physician person technician who machine server ressource bearbeiter "
    "mitarbeiter recurso medewerker risorsa station",
    "role": "orgrole role pool team orggroup",
    "instance": "conceptinstance activityinstance",
    "start": "start started begin began from in beginn anfang startzeit debut inicio "
    "inizio starttijd",
    "end": "end ended complete completed completion finish finished stop to out until "
    "done ende endzeit fin fim fine einde eindtijd timetimestamp timestamp",
    "arrival": "arrival arrived arrive entry entered enter admit admitted admission "
    "checkin opened created received registration requested submitted",
    "departure": "departure depart departed left leave exit discharge discharged "
    "checkout closed resolved",
    "duration": "duration dauer duree duracion processingtime servicetime talktime "
    "talk handletime servicelength",
    "wait": "wait waiting queuetime queue speedof asa wartezeit attente",
    "total": "los lengthof totaltime cycletime leadtime sojourn",
}
KEYS = frozenset(["id", "no", "nr", "num", "number", "name", "key", "code"])
TIMES = frozenset(["time", "date", "datetime", "timestamp", "ts", "at", "on", "utc"])
TIMES |= {"stamp", "dt", "dttm"}
FILLER = KEYS | TIMES | {"ref", "label"}
PLANS = {"plan", "planned", "scheduled", "expected", "estimated", "due", "target"}
PLANS |= {"schedule", "booked", "appt"}
PLANS |= {"deadline", "appointment", "enabled", "birth", "dob"}  # not times of events
WAITS = {"wait", "waiting", "queue", "q", "hold", "idle", "delay"}
LENGTHS = WAITS | {"cycle", "lead", "sla", "length", "total", "los", "elapsed"}

# "Case type" and "Resource cost" are about a role, and do not hold it.
_ABOUT = {"cost", "count", "duration", "priority", "status", "age", "amount"}
_ABOUT_CASE = _ABOUT | LENGTHS | TIMES | {"type", "group", "class", "reason"}
_ABOUT_CASE |= {"seconds", "minutes", "hours", "days"}
_NOT_FOR = {
    **dict.fromkeys(("case", "visit", "item", "person"), _ABOUT_CASE),
    **dict.fromkeys(("activity", "role"), _ABOUT | {"instance"}),
    "resource": _ABOUT | {"instance", "type"},
    "duration": PLANS | LENGTHS - {"length"},
    "wait": PLANS | KEYS | {"size", "count", "position", "type", "start", "end"},
}
_SUFFIX = re.compile(f"({'|'.join(sorted(FILLER))})*")
_DATE = r"\d[-./ ]\d\d?[-./]\d|\d[-. ]+[a-z]{3,9}[-. ]+\d\d|[a-z]{3} \d\d?,? \d{4}|\d年"
_DATE += r"|\d{8}[t _-]\d\d:?\d\d"  # ISO 8601's basic format
_DAY = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")  # 20240131
_KINDS = [  # each with the share of a column's cells that must fit it
    ("clock", re.compile(r"(?i)\d+:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?"), 0.5),
    ("number", ANY_NUMBER, 0.9),
    ("date", re.compile(rf"(?is)([a-z]+,? )?(\d{{0,3}}|[a-z]{{0,6}})({_DATE}).*"), 0.5),
]


def kind_of(column: pd.Series) -> str:
    """What a column holds: "date", "clock", "number", "text" or "empty"."""
    if column.dtype.kind in "Mmiuf":
        return {"M": "date", "m": "clock"}.get(column.dtype.kind, "number")
    first = column.iloc[:SAMPLE].dropna()[:100]
    cells = (
        unicodedata.normalize("NFKC", str(cell)).strip() for cell in first.tolist()
    )
    text = [cell for cell in cells if cell.lower() not in MISSING]
    if text and "date" in words_of(column.name) and all(map(_DAY.fullmatch, text)):
        return "date"
    for kind, form, share in _KINDS:
        if sum(bool(form.fullmatch(cell)) for cell in text) > share * len(text):
            return kind
    return "text" if text else "empty"


def words_of(name: object) -> list[str]:
    """The words of a name such as "startTime" or "Case_ID", without accents."""
    text = unicodedata.normalize("NFKD", str(name))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def role_words(*roles: str) -> set[str]:
    """The words that name any of some roles."""
    return {word for role in roles for word in _WORDS[role].split()}


def rank(role: str, name: object) -> tuple[int, int] | None:
    """How well a name fits a role; lower is better. A whole name's rank begins with 0."""
    words = words_of(name)
    if _NOT_FOR.get(role, PLANS) & set(words):
        return None
    core = "".join(word for word in words if word not in FILLER)
    joined, ranks = "".join(words), []
    for order, word in enumerate(_WORDS[role].split()):
        if word == core or (
            joined.startswith(word) and _SUFFIX.fullmatch(joined, len(word))
        ):
            # Of "Activity" and "Activity ID", the first reads better.
            coded = role != "case" and words[-1] in ("id", "code", "no", "nr")
            ranks.append((0, 2 * order + coded))
        elif (word in words or word == "".join(words[:2])) and not (
            words[0] == "case" and role != "case"
        ):
            ranks.append((1, 2 * order))
    return min(ranks, default=None)


def is_named(name: object, *roles: str) -> bool:
    """Whether a name fits any of some roles."""
    return any(rank(role, name) for role in roles)


def is_wait(name: object) -> bool:
    """Whether a column of numbers is the length of a wait, and not that of a queue."""
    return is_named(name, "wait") and not {"queue", "length"} <= set(words_of(name))


def best_named(role: str, names: Sequence[Any]) -> Any | None:
    """The name that fits a role best. A tie for one that a user can name is refused."""
    ranks = {name: found for name in names if (found := rank(role, name))}
    best = [name for name, found in ranks.items() if found == min(ranks.values())]
    if len(best) > 1 and role in ("activity", "resource", "start", "end"):
        raise ambiguous(role, best)
    return best[0] if best else None


def ambiguous(role: str, names: Sequence[Any]) -> ValueError:
    """The error for several columns that could each have a role."""
    return ValueError(f"the {role} could be any of {names}; pass {role}={names[0]!r}")
