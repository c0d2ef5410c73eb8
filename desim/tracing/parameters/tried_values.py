"""The values of a model's parameters at which it has been tried."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from desim.core.dotted import members_of
from desim.running.definitions import value_digest

_MAX_DEPTH, _MOST_MEMBERS = 3, 50  # beyond these, a value counts as one whole


class TriedValues:
    """The range of each real parameter, and the values of each other one."""

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}
        self._others: set[tuple[str, str]] = set()

    def add(self, params: Mapping[str, Any]) -> None:
        """Note a design that was tried."""
        for name, value in _leaves(params):
            if isinstance(value, float):
                low, high = self._ranges.get(name, (value, value))
                self._ranges[name] = min(low, value), max(high, value)
            else:
                self._others.add((name, value_digest(value)))

    def has_options(self, params: Mapping[str, Any]) -> bool:
        """Whether each value of a design that is not a real number has been tried."""
        others = ((k, v) for k, v in _leaves(params) if not isinstance(v, float))
        return all((k, value_digest(v)) in self._others for k, v in others)

    def spans(self, params: Mapping[str, Any]) -> bool:
        """Whether each real number of a design lies between two that were tried."""
        reals = ((k, v) for k, v in _leaves(params) if isinstance(v, float))
        ranges = self._ranges
        return all(k in ranges and ranges[k][0] <= v <= ranges[k][1] for k, v in reals)


def _leaves(members: Mapping[Any, Any], depth: int = 0) -> Iterator[tuple[str, Any]]:
    for name, value in members.items():
        inner = members_of(value) if depth < _MAX_DEPTH else {}
        if 0 < len(inner) <= _MOST_MEMBERS:
            yield from ((f"{name}.{k}", v) for k, v in _leaves(inner, depth + 1))
        else:
            yield str(name), value
