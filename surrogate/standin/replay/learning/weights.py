"""A trained network as plain arrays, with the inputs that it reads."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import is_number
from surrogate.standin.inputs import RAREST, Column
from surrogate.standin.replay.learning import forward

_FIELDS = ("source", "name", "level", "low", "high", "link", "centre", "spread")


@dataclasses.dataclass
class ReplayWeights:
    """What the compiled step needs of the network.

    ``inputs`` describes each input with the fields of a ``Column``.
    """

    inputs: list[dict[str, Any]]
    hidden: Array
    last: Array

    @classmethod
    def of(cls, columns: Sequence[Column], hidden: Array, last: Array) -> ReplayWeights:
        """The weights of a network whose inputs are these columns."""
        inputs = [{name: getattr(c, name) for name in _FIELDS} for c in columns]
        return cls(inputs, np.ascontiguousarray(hidden), np.ascontiguousarray(last))

    @property
    def by_entity(self) -> bool:
        """Whether the outputs differ between the entities of one run."""
        return any(each["source"] != "parameter" for each in self.inputs)

    def table(self, design: Mapping[str, Any], stations: Sequence[str]) -> Array:
        """The step's table of inputs, with a design's parameters filled in."""
        table = np.zeros((len(self.inputs), 8))
        for row, each in zip(table, self.inputs, strict=True):
            source, name = each["source"], each["name"]
            row[[forward.SOURCE, forward.CENTRE]] = forward.GIVEN, each["centre"]
            row[[forward.SPREAD, forward.LINK]] = each["spread"], each["link"]
            # A service time may go on growing with a parameter, but nothing is known
            # of a larger crowd or a later time, so those stop at what was seen.
            row[forward.LOW], row[forward.HIGH] = each["low"], each["high"]
            if source == "crowd":
                row[forward.SOURCE] = stations.index(name) if name else forward.CROWD
            elif source == "clock":
                row[forward.SOURCE] = forward.CLOCK
            else:
                row[forward.LOW] = 1e-9 * each["low"] if each["link"] else -math.inf
                row[forward.HIGH] = math.inf
                if each["link"] == forward.ODDS:
                    row[forward.LOW], row[forward.HIGH] = RAREST, 1 - RAREST
                row[forward.VALUE] = parameter_value(each, design)
        return table


def parameter_value(described: Mapping[str, Any], design: Mapping[str, Any]) -> float:
    """An input's value in a design; NaN, which counts as the average, if it has none."""
    if described["source"] != "parameter":
        return math.nan
    value = design.get(described["name"])
    if described["level"] is not None:
        return float(value == described["level"][0])
    return float(value) if is_number(value) else math.nan  # type: ignore[arg-type]
