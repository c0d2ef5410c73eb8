"""A model's parameters as plain values, and the ranges that some designs span."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from desim.core.introspection.values import fingerprint
from desim.substitution.recording.itinerary import category, is_number, is_plain

NEAR = 0.25  # of the range of a parameter


def flat_parameters(
    value: Any, name: str = "", digest: Callable[[Any], int] = fingerprint
) -> dict[str, Any]:
    """Nested parameters as numbers and categories, under dotted names."""
    if is_plain(value):
        return {name: category(value)}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if hasattr(value, "_run_compiled"):
        value = value.params
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    elif isinstance(value, list | tuple) and len(value) <= 200:
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {name: f"<{digest(value):x}>"}
    found: dict[str, Any] = {}
    for key, part in value.items():
        found |= flat_parameters(part, f"{name}.{key}" if name else str(key), digest)
    return found


class Ranges:
    """For each parameter, the values that were met, and the numbers near them.

    >>> seen = Ranges()
    >>> seen.add({"beds": 2, "rule": "fifo"}), seen.add({"beds": 6, "rule": "fifo"})
    (None, None)
    >>> seen.hold({"beds": 3, "rule": "fifo"}), seen.hold({"beds": 3, "rule": "lifo"})
    (True, False)
    >>> seen.hold({"beds": 4, "rule": "fifo"})
    False
    """

    def __init__(self) -> None:
        self._values: dict[str, set[Any]] = {}
        self._is_empty = True

    def add(self, design: Mapping[str, Any]) -> None:
        """Take in one design's flat parameters."""
        self._is_empty = False
        for name, value in design.items():
            self._values.setdefault(name, set()).add(value)

    def hold(self, design: Mapping[str, Any]) -> bool:
        """Whether each parameter was met, or lies between two that were, and near one."""
        return not self._is_empty and all(self._holds(*item) for item in design.items())

    def _holds(self, name: str, value: Any) -> bool:
        known = self._values.get(name, set())
        numbers = [*filter(is_number, known)]
        if value in known or not (is_number(value) and numbers):
            return value in known
        low, high = min(numbers), max(numbers)
        nearest = min(abs(value - number) for number in numbers)
        return bool(low < value < high and nearest <= NEAR * (high - low))
