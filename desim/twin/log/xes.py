"""XES event logs (IEEE 1849), flattened to a table."""

from __future__ import annotations

import collections
import re
from typing import Any, NoReturn
from xml.parsers import expat

import pandas as pd

from desim.tables.text import decode
from desim.twin.log.lifecycle import is_lifecycle

MAX_DEPTH = 100
MAX_ATTRIBUTES = 1000

_CASE, _NAME, _STAGE = "case:concept:name", "concept:name", "lifecycle:transition"
_KEYS = {
    "case": _CASE,
    "activity": _NAME,
    "resource": "org:resource",
    "role": "org:role",
    "instance": "concept:instance",
    "lifecycle": _STAGE,
    "end": "time:timestamp",
    "start": "start_timestamp",  # not of the standard, but pm4py writes it
}
_NO_VALUES = ("", "UNKNOWN", "__INVALID__")  # what exporters write for none


def is_xml(data: bytes) -> bool:
    """Whether these bytes begin like XML, in UTF-8 or UTF-16."""
    head = data[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!|(\w+:)?log\b)", head))


def read_xes(
    data: bytes, encoding: str | None = None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """One row an event, with its trace's attributes; and the columns of the roles.

    ``encoding`` overrides the one that the file declares.
    """
    content = decode(data, encoding) if encoding else data
    reader, parser = _Reader(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.open, reader.close
    parser.EntityDeclHandler = parser.SkippedEntityHandler = _refuse
    parser.StartDoctypeDeclHandler = _check_doctype
    try:
        parser.Parse(content.lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(
            f"it is not well-formed XML: {error}. If it is not in the encoding that "
            "it declares, name the right one, as in encoding='cp1252'"
        ) from None
    if not reader.events:
        raise ValueError("it is XML, but holds no XES <trace> with an <event>")
    table = pd.DataFrame(reader.events, dtype="string")
    for key, value in reader.defaults.items():
        table[key] = table[key].fillna(value) if key in table else value
    return table, _roles(table, reader.classifiers)


def _roles(table: pd.DataFrame, classifiers: list[str]) -> dict[str, str]:
    """The standard's keys. A classifier of several keys adds a column to the table."""
    roles = {
        r: key for r, key in _KEYS.items() if key in table and table[key].notna().any()
    }
    keys = [_NAME] if _NAME in table else []
    for text in classifiers:
        listed = [text] if text in table else re.findall(r"'[^']*'|\S+", text)
        named = [key for key in (k.strip("'") for k in listed) if key in table]
        if named := [key for key in named if not key.startswith(("org:", _STAGE))]:
            keys = named
            break
    if "lifecycle" in roles and not is_lifecycle(table[_STAGE]):
        keys.append(roles.pop("lifecycle"))  # states of the process's own
    elif "start" in roles:
        roles.pop("lifecycle", None)
    if keys:
        roles["activity"] = name = " + ".join(keys)
        table[name] = table[keys[0]]
        for key in keys[1:]:
            table[name] += ("+" + table[key]).fillna("")
    return roles


def _refuse(*_: Any) -> NoReturn:
    raise ValueError("it uses XML entities, which are refused; remove its DOCTYPE")


def _check_doctype(name: str, system: str | None, public: str | None, _: int) -> None:
    if system or public:  # entities from outside the file
        _refuse()


class _Reader:
    def __init__(self) -> None:
        self.events: list[dict[str, str]] = []
        self.defaults: dict[str, str] = {}  # the global attributes' values
        self.classifiers: list[str] = []
        self._path: list[str] = []
        self._keys: set[str] = set()
        self._names: collections.Counter[str] = collections.Counter()
        self._trace: dict[str, str] = {}
        self._first, self._traces, self._prefix = 0, 0, ""

    def open(self, tag: str, attributes: dict[str, str]) -> None:
        path = self._path
        path.append(tag.rpartition(":")[2])
        depth = len(path)
        if depth == 4 and path[1] == "trace" and path[2] == "event":
            self._keep(self.events[-1], "", attributes)
        elif depth == 3 and path[1] == "trace":
            if path[2] == "event":
                self.events.append({})
            else:
                self._keep(self._trace, "case:", attributes)
        elif depth == 3 and path[1] == "global" and path[2] != "date":
            if self._prefix + attributes.get("key", "") != _CASE:
                self._keep(self.defaults, self._prefix, attributes)
        elif depth == 2:
            self._first, self._trace = len(self.events), {}
            self._prefix = "case:" * (attributes.get("scope") == "trace")
            if path[1] == "classifier" and not self._prefix:
                self.classifiers.append(attributes.get("keys", ""))
        elif depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")

    def close(self, tag: str) -> None:
        if self._path.pop() == "trace" and len(self._path) == 1:
            self._traces += 1
            name = stem = self._trace.get(_CASE, f"trace {self._traces}")
            while name in self._names:  # a trace is a case, whatever its name
                self._names[stem] += 1
                name = f"{stem} ({self._names[stem]})"
            self._names[name] = 1
            for event in self.events[self._first :]:
                event.update(self._trace, **{_CASE: name})

    def _keep(self, into: dict[str, str], prefix: str, found: dict[str, str]) -> None:
        value = found.get("value", "").strip()
        if "key" in found and value not in _NO_VALUES:
            key = prefix + found["key"]
            if len(self._keys) < MAX_ATTRIBUTES or key in _KEYS.values():
                self._keys.add(key)
            if key in self._keys:
                into[key] = value
