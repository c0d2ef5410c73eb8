"""Following numbers through a script, to find the place that gives a station its capacity.

A *site* is an expression whose value is assigned, passed or listed as it is. For one
run each site marks the numbers that it gives, so a capacity arrives with its history.
"""

from __future__ import annotations

import ast
import collections
import numbers
from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from desim.wrapping.syntax.name_uses import dotted, last_part

if TYPE_CHECKING:
    from desim.tracing.records.run import RunRecord

AT_SITE = "__desim_at_site__"  # the builtin that each site's value goes through
MOST_MARKS = 200  # of one site; a capacity is among its first values

_VALUES = ("value", "args", "defaults", "kw_defaults", "elts", "values")
_HOLDERS = (ast.Assign, ast.AnnAssign, ast.Call, ast.keyword, ast.arguments)
_HOLDERS += (ast.List, ast.Tuple, ast.Dict)  # type: ignore[assignment]
_NUMERIC = (ast.Name, ast.Attribute, ast.Subscript, ast.BinOp, ast.IfExp)


class Site(NamedTuple):
    """Where an expression is."""

    file: str
    line: int
    column: int


class _MarkedInt(int):
    sites: tuple[Site, ...]


class _MarkedFloat(float):
    sites: tuple[Site, ...]


class NewNumbers:
    """Gives other values at some sites."""

    def __init__(self, values: Mapping[Site, float]) -> None:
        self._values = values
        self.sites: frozenset[Site] | None = frozenset(values)

    def __call__(self, site: Site, value: Any) -> Any:
        """The value to use in place of the one that was computed."""
        return self._values[site]


class NumberMarker:
    """Marks the numbers of every site. ``values`` has those that each has given."""

    sites: frozenset[Site] | None = None

    def __init__(self) -> None:
        self.values: dict[Site, list[float]] = collections.defaultdict(list)

    def __call__(self, site: Site, value: Any) -> Any:
        """The value, with this site added to its history if it is a plain number."""
        is_whole = isinstance(value, numbers.Integral) and type(value) is not bool
        is_plain = type(value).__module__ in ("builtins", "numpy", __name__)
        if not (is_plain and (is_whole or isinstance(value, float))):
            return value
        given = self.values[site := Site(*site)]
        if len(given) >= MOST_MARKS:
            return value
        given.append(value)
        marked = _MarkedInt(value) if is_whole else _MarkedFloat(value)
        marked.sites = (*getattr(value, "sites", ()), site)
        return marked

    def origins(
        self, station: str, records: Iterable[RunRecord]
    ) -> dict[Site, frozenset[str]]:
        """The first site of the station's own, and a shared one before it, in each run.

        Each comes with the stations that take their capacity from it.
        """
        fed, capacities = collections.defaultdict(set), []
        for name, each in (item for run in records for item in run.stations.items()):
            capacities += [each.capacity] * (name == station)
            for site in getattr(each.capacity, "sites", ()):
                fed[site].add(name)
        found: dict[Site, frozenset[str]] = {}
        for capacity in capacities:
            # The last is the station's own argument, where nothing computes with it.
            sites = getattr(capacity, "sites", ())[:-1]
            own = [s for s in sites if fed[s] == {station}]
            own = [s for s in own if set(self.values[s]) <= set(capacities)]
            shared = [s for s in sites if fed[s] != {station}]
            found |= {site: frozenset(fed[site]) for site in own[:1] + shared[:1]}
        return found


def route_sites(
    tree: ast.Module, file: str, only: Container[Site] | None
) -> ast.Module:
    """Make each site, or those in ``only``, pass its value through ``AT_SITE``."""

    def routed(node: Any) -> Any:
        if not _may_be_a_number(node):
            return node
        site = Site(file, node.lineno, node.col_offset)
        if only is not None and site not in only:
            return node
        place: Any = tuple(site)
        call = ast.Call(ast.Name(AT_SITE, ast.Load()), [ast.Constant(place), node], [])
        return ast.copy_location(call, node)

    for holder in [node for node in ast.walk(tree) if isinstance(node, _HOLDERS)]:
        for field, value in ast.iter_fields(holder):
            if field in _VALUES and not (
                field == "args" and type(holder) is ast.arguments
            ):
                is_list = isinstance(value, list)
                setattr(
                    holder, field, [*map(routed, value)] if is_list else routed(value)
                )
    return ast.fix_missing_locations(tree)


def _may_be_a_number(node: Any) -> bool:
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    if isinstance(node, ast.Call):  # a class makes none
        return not last_part(dotted(node.func))[0].isupper()
    is_read = isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
    return isinstance(node, _NUMERIC) and is_read
