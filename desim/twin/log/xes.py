"""XES event logs (IEEE 1849), flattened to a table."""

from __future__ import annotations

import re
from typing import Any, NoReturn
from xml.parsers import expat

import pandas as pd

from desim.tables.text import decode

MAX_DEPTH = 100
MAX_ATTRIBUTES = 1000


def is_xml(data: bytes) -> bool:
    """Whether these bytes begin like XML, in UTF-8 or UTF-16."""
    head = data[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!|(\w+:)?log\b)", head))


def read_xes(data: bytes, encoding: str | None = None) -> pd.DataFrame:
    """One row an event, with its attributes and its trace's name.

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
    return pd.DataFrame(reader.events, dtype="string")


def _refuse(*_: Any) -> NoReturn:
    raise ValueError("it uses XML entities, which are refused; remove its DOCTYPE")


def _check_doctype(name: str, system: str | None, public: str | None, _: int) -> None:
    if system or public:  # entities from outside the file
        _refuse()


class _Reader:
    def __init__(self) -> None:
        self.events: list[dict[str, str | None]] = []
        self.path: list[str] = []
        self.keys: set[str] = set()
        self.traces, self.first, self.case = 0, 0, ""

    def open(self, tag: str, attributes: dict[str, str]) -> None:
        path = self.path
        path.append(tag.rpartition(":")[2])
        if len(path) > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
        if len(path) < 2 or path[1] != "trace":
            return
        if len(path) == 2:
            self.traces += 1
            self.first, self.case = len(self.events), f"trace {self.traces}"
        elif len(path) == 3 and path[2] == "event":
            self.events.append({})
        elif len(path) == 3 and attributes.get("key") == "concept:name":
            self.case = attributes.get("value", "").strip() or self.case
        elif len(path) == 4 and path[2] == "event" and "key" in attributes:
            self.keys.add(attributes["key"])
            if len(self.keys) <= MAX_ATTRIBUTES:
                value = attributes.get("value", "").strip()
                self.events[-1][attributes["key"]] = value or None

    def close(self, tag: str) -> None:
        if self.path.pop() == "trace" and len(self.path) == 1:
            for event in self.events[self.first :]:
                event["case:concept:name"] = self.case
