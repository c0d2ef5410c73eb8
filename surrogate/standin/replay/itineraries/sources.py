"""Where a stand-in gets the itineraries for a model, and whether it can."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.introspection.values import name_fingerprint
from desim.core.model import Model
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.recording.itinerary import is_number
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.plan import ReplayPlan, allocate

Design = dict[str, Any]


@dataclasses.dataclass
class Recorded:
    """A table that was learned from some designs, and the servers that each had.

    Attributes:
        designs: Each one's parameters, flat.
        servers: Each one's servers, by station. It lacks those that went unused.
        fingerprint: What its first run drew; see ``probing``.
    """

    table: ItineraryTable
    designs: list[Design]
    servers: list[dict[str, float]]
    fingerprint: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.varied = [
            name
            for name in dict.fromkeys(n for design in self.designs for n in design)
            if len({design.get(name) for design in self.designs}) > 1
        ]
        self.lines = {name: self._line(name) for name in self.table.stations}
        sizing = {line[0] for line in self.lines.values() if line and line[0]}
        self.follows = sorted({*self.table.parameters, *sizing})
        if None in self.lines.values():
            self.follows = self.varied
        # Any other parameter may move a delay: too little for a test, or in a jump.
        self.varies_only_servers = set(self.varied) <= sizing - {*self.table.parameters}

    def design(self, model: Model | None) -> Design:
        """A model's parameters, which must include those that matter."""
        design = self.designs[0] if model is None else self._flat(model)
        always = [n for n in self.follows if all(n in d for d in self.designs)]
        if missing := [n for n in always if model is None or n not in design]:
            raise ValueError(
                f"this stand-in depends on {', '.join(missing)}; give it a model with "
                "such parameters, as in attach(env, streams, model)"
            )
        return design

    def plan(self, model: Model | None) -> ReplayPlan:
        """Itineraries and servers for a model."""
        design = self.design(model)
        servers = [self._servers(name, design) for name in self.table.stations]
        near = self._distances(design, self.table.parameters)
        return allocate(
            self.table, servers, design, near if self.table.parameters else None
        )

    def outside(self, design: Design) -> list[str]:
        """Why a design lies outside those recorded, in what varied between them."""
        reasons = []
        for name in self.follows:
            seen, value = [d.get(name) for d in self.designs], design.get(name)
            if all(map(is_number, [*seen, value])):
                low, high = min(seen), max(seen)  # type: ignore[type-var]
                margin = (high - low) / max(len(set(seen)), 20)  # type: ignore[operator]
                if not low - margin <= value <= high + margin:
                    reasons.append(f"{name} is outside {low:g} to {high:g}")
            elif value not in seen:
                reasons.append(f"{name} has a value that was not recorded")
        unsized = [name for name, line in self.lines.items() if line is None]
        if unsized and self._distances(design, self.varied).min() > 0:
            reasons.append(f"the capacity of {unsized[0]!r} follows no one parameter")
        return reasons

    def unseen_changes(self, design: Design) -> list[str]:
        """The parameters that never varied, and that differ in this design."""
        first = self.designs[0]
        roots = {name.partition(".")[0] for name in first}
        shared = roots & {name.partition(".")[0] for name in design}
        return [
            name
            for name in first | design
            if name.partition(".")[0] in shared
            and name not in self.varied
            and design.get(name) != first.get(name)
        ]

    def _flat(self, model: Model) -> Design:
        """Files of format 1 know a function by its name, and not by its code."""
        design = flat_parameters(model.params)
        for name, value in flat_parameters(model.params, "", name_fingerprint).items():
            if value != design[name] and any(
                d.get(name) == value for d in self.designs
            ):
                design[name] = value
        return design

    def _line(self, station: str) -> tuple[str, float, float] | None:
        """A parameter, a slope and an offset that give a station's servers exactly."""
        pairs = zip(self.designs, self.servers, strict=True)
        known = [(design, own[station]) for design, own in pairs if station in own]
        counts = np.array([count for _, count in known] or [np.inf], float)
        if (counts == counts[0]).all():
            return "", 0.0, float(counts[0])
        lines = []
        for name in self.varied if np.isfinite(counts).all() else ():
            values = [design.get(name) for design, _ in known]
            if all(map(is_number, values)) and len(set(values)) > 1:
                x = np.array(values, float)
                slope, offset = np.polyfit(x, counts, 1).round(9).tolist()
                if np.allclose(slope * x + offset, counts):
                    lines.append((name, slope, offset))
        return min(
            lines, key=lambda line: abs(line[1] - 1) + abs(line[2]), default=None
        )

    def _servers(self, station: str, design: Design) -> float:
        if line := self.lines[station]:
            name, slope, offset = line
            return max(round(slope * design[name] + offset), 1) if name else offset
        nearest = np.argsort(self._distances(design, self.varied), kind="stable")
        return next(
            self.servers[i][station] for i in nearest if station in self.servers[i]
        )

    def _distances(self, design: Mapping[str, Any], names: list[str]) -> NDArray[Any]:
        total = np.zeros(len(self.designs))
        for name in names:
            seen, value = [d.get(name) for d in self.designs], design.get(name)
            if all(map(is_number, [*seen, value])) and np.isfinite(seen).all():  # type: ignore[arg-type]
                values = np.array(seen, float)
                total += ((values - value) / np.ptp(values)) ** 2
            else:
                total += [each != value for each in seen]
        return total
