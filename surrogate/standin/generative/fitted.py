"""A fitted D-GGMM process, and its embedding of each design."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from desim.core.graph import Graph
from desim.core.model import Model, innermost
from desim.substitution.networks import is_network
from desim.substitution.part import Part
from desim.substitution.pilot import own_graph
from desim.substitution.protocol import Features
from desim.substitution.workload import Workload
from surrogate.encoding.columns import Columns
from surrogate.standin.effects.matching import RecordedEffects
from surrogate.standin.effects.rules import (
    BY_TRAIT,
    Effect,
    effects_from_list,
    effects_to_list,
    frozen,
)
from surrogate.standin.fidelity.checking import check_design
from surrogate.standin.fitted import FittedStandIn
from surrogate.standin.generative import designs as d
from surrogate.standin.generative import step
from surrogate.standin.generative.classes import Trait
from surrogate.standin.generative.inside import ProcessRun
from surrogate.standin.generative.pilots import Pilots
from surrogate.standin.generative.structure import Structure, encode
from surrogate.standin.inputs import flat_parameters
from surrogate.standin.inside import RunContext, StandInRun
from surrogate.storage import Arrays

KEPT = 2_000  # designs whose embeddings are kept
PRECISION = (
    0.007  # of a traced bottleneck; at load 0.9 the stay's error is ten times that
)
ENOUGH_GRAPHS = 8  # from fewer, the graph network cannot learn what a graph means


@dataclasses.dataclass(frozen=True, eq=False)
class EmbeddedDesign:
    """What the step needs of a design: its embedding, and its two time scales."""

    embedded: NDArray[np.float32]
    raw_time: float
    bottleneck: float

    @property
    def work(self) -> float:
        """The time that makes a rate of arrivals a load."""
        return self.bottleneck or self.raw_time


@dataclasses.dataclass(eq=False, repr=False)
class LearnedProcess(FittedStandIn):
    """The D-GGMM of a part.

    Attributes:
        weights: The networks, and under ``"embedded"`` each recorded design's embedding.
        columns: How a graph is standardised.
        parameters: Those that the graph network gets beside the graph.
        scales: The raw time and the bottleneck's time, for a graph that gives none.
        frequencies: The cycles of the clock that it follows, and ``until`` what time.
        effects: The (argument, attribute) pairs that the donors set.
    """

    method: ClassVar[str] = "dggmm"

    weights: Arrays
    columns: dict[str, Columns]
    recorded: list[d.RecordedDesign]
    parameters: list[str]
    scales: tuple[float, float]
    frequencies: list[float]
    until: float
    traits: list[Trait]
    donors: RecordedEffects
    farewells: Sequence[Sequence[Effect]]
    effects: Sequence[tuple[str, Any]]

    def __post_init__(self) -> None:
        self._pilots = Pilots()
        self._checked: dict[Any, list[str]] = {}
        self._known: dict[str, tuple[EmbeddedDesign, list[str]]] = {
            each.identity: (self._design(each.structure, embedded), [])
            for each, embedded in zip(
                self.recorded, self.weights["embedded"], strict=True
            )
        }

    @functools.cached_property
    def graphs(self) -> int:
        """How many different graphs it learned from."""
        return len(
            {repr((r.structure.nodes, r.structure.links)) for r in self.recorded}
        )

    def design(self, model: Model | None, part: Part | None, features: Features) -> Any:
        return self._resolve(model, part, features)[0]

    def doubts(self, model: Model, part: Part | None, features: Features) -> list[str]:
        return self._resolve(model, part, features)[1]

    def inside(self, place: RunContext, design: Any) -> StandInRun:
        return ProcessRun(place, self, design)

    def _resolve(
        self, model: Model | None, part: Part | None, features: Features
    ) -> tuple[EmbeddedDesign, list[str]]:
        """A model's design, and why it lies outside the records."""
        part = None if is_network(model) else part or self.part
        # One network may also stand in for a function, whatever that function does.
        by_graph = bool(part and (self.part or self.graphs > 1))
        if model is None or not (by_graph or (self.networks and is_network(model))):
            if self.graphs > 1:
                raise ValueError(
                    f"this stand-in learned from {self.graphs} structures; say which "
                    "model it should act as, as in attach(env, streams, model)"
                )
            return self._known[self.recorded[0].identity]
        if (identity := d.identity_of(model)) not in self._known:
            for oldest in [*self._known][len(self.recorded) : -KEPT]:
                del self._known[oldest]
            features = features or self.features
            self._known[identity] = self._embed(innermost(model), part, features)
        return self._known[identity]

    def _embed(
        self, model: Model, part: Part | None, features: Features
    ) -> tuple[EmbeddedDesign, list[str]]:
        """Find a new model's graph, embed it, and try the result on a pilot run."""
        flat = flat_parameters(model.params)
        if self.recorded[0].traced or not (graph := own_graph(model)):
            return self._embed_traced(model, part, features, flat)
        design, reasons, same = self._embed_graph(graph, flat)
        # The graph may leave out a parameter that the part uses, and that never varied.
        key = same and same.identity, *self._never_varied(flat)
        if not reasons and key not in self._checked:
            runs = self._pilots.runs(model, part, features, math.inf)
            traced = Workload.total(run.workload for run in runs)
            found = (
                [*d.differences(same.workload, traced)] if same and self.part else []
            )
            self._checked[key] = found or check_design(self, design, runs)
        return design, reasons or self._checked[key]

    def _embed_traced(
        self, model: Model, part: Part | None, features: Features, flat: dict[str, Any]
    ) -> tuple[EmbeddedDesign, list[str]]:
        runs, precision = [], PRECISION if self.graphs > 1 else math.inf
        if not (traced := self._pilots.known(model)):
            runs = self._pilots.runs(model, part, features, precision)
            traced = Workload.total(run.workload for run in runs)
        known = [each.workload for each in self.recorded if each.traced]
        same = next((w for w in known if not any(d.differences(w, traced))), None)
        design, reasons, _ = self._embed_graph((same or traced).graph(), flat)
        if known and not same and self.graphs < ENOUGH_GRAPHS:
            found = [[*d.differences(each, traced)] for each in known]
            reasons = min(found, key=len)
        return design, reasons or check_design(self, design, runs)

    def _embed_graph(
        self, graph: Graph, flat: dict[str, Any]
    ) -> tuple[EmbeddedDesign, list[str], d.RecordedDesign | None]:
        """Also say what of it is out of range, or else which recorded design has it."""
        structure = Structure.of(graph, d.parameter_row(flat, self.parameters))
        for each in self.recorded:
            if each.structure == structure:
                return self._known[each.identity][0], [], each
        from surrogate.standin.generative.training import embed

        design = self._design(structure, embed(structure, self.columns, self.weights))
        reasons = encode([structure], self.columns)[1]
        if 1 < self.graphs < ENOUGH_GRAPHS:
            reasons.append(
                f"its graph is new, and {self.graphs} are too few to learn from"
            )
        return design, reasons, None

    def _never_varied(self, flat: dict[str, Any]) -> list[tuple[str, Any]]:
        """Those of some parameters that had one value in all the records."""
        first, *others = (each.parameters for each in self.recorded)
        return [
            (name, value)
            for name, value in flat.items()
            if name in first and all(o.get(name) == first[name] for o in others)
        ]

    def _design(self, structure: Structure, embedded: NDArray[Any]) -> EmbeddedDesign:
        return EmbeddedDesign(embedded, *structure.time_scales(self.scales))

    @property
    def reproduced(self) -> Sequence[tuple[str, Any]]:
        return self.effects

    @property
    def stations(self) -> Sequence[str]:
        traced = [each.workload for each in self.recorded]
        names = [
            name
            for each in [*traced, *self._pilots.workloads]
            for name in each.stations
        ]
        return [*dict.fromkeys([*names, *self.findings.supported])]

    @property
    def reads(self) -> Sequence[str]:
        read = [r.measure[1] for r in self.donors.rules if r.measure[:1] in BY_TRAIT]
        names = [*self.parameters, *(each.name for each in self.traits), *read]
        return names + ["clock"] * bool(self.frequencies)

    def summary(self) -> str:
        return f"a D-GGMM of {self.graphs} graph{'s' * (self.graphs > 1)}"

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {
            "columns": {p: dataclasses.asdict(c) for p, c in self.columns.items()},
            "recorded": [each.to_dict() for each in self.recorded],
            "parameters": self.parameters,
            "scales": self.scales,
            "frequencies": self.frequencies,
            "until": self.until,
            "traits": [dataclasses.astuple(each) for each in self.traits],
            "donors": self.donors.to_list(),
            "farewells": effects_to_list(self.farewells),
            "effects": self.effects,
        }, self.weights

    @classmethod
    def _own_restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        made = cls(
            {name: array.copy() for name, array in arrays.items()},
            {part: Columns(**fields) for part, fields in settings["columns"].items()},
            [d.RecordedDesign.from_dict(each) for each in settings["recorded"]],
            settings["parameters"],
            frozen(settings["scales"]),
            settings["frequencies"],
            settings["until"],
            [Trait(*each) for each in frozen(settings["traits"])],
            RecordedEffects.from_list(settings["donors"]),
            effects_from_list(settings["farewells"]),
            frozen(settings["effects"]),
        )
        columns = sum(each.width for each in made.traits)
        step.check_weights(made.weights, columns, len(made.frequencies))
        if not all(0 < each.raw_time < math.inf for each, _ in made._known.values()):
            raise ValueError("its time scales are not positive")
        return made
