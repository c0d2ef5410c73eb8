"""A fitted D-GGMM process, and its embedding of each design."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence, Set
from typing import Any, ClassVar, Self

from numpy.typing import NDArray

from desim.core.graph import Graph
from desim.core.model import Model, innermost
from desim.substitution.networks import graph_tells_all, is_network
from desim.substitution.part import Part
from desim.substitution.pilot import original, own_graph
from desim.substitution.protocol import Features
from desim.substitution.runs import RecordedRun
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
from surrogate.standin.fitted import Evidence, FittedStandIn
from surrogate.standin.generative import calibration, step
from surrogate.standin.generative import designs as d
from surrogate.standin.generative.classes import Trait
from surrogate.standin.generative.embedding import EmbeddedDesign
from surrogate.standin.generative.pilots import Pilots
from surrogate.standin.generative.run import ProcessRun
from surrogate.standin.generative.structure import Structure, encode
from surrogate.standin.run import RunContext, StandInRun
from surrogate.storage import Arrays

KEPT = 2_000  # designs whose embeddings are kept
PRECISION = 0.007  # of a traced bottleneck; at load 0.9 a stay errs ten times as much
ENOUGH_GRAPHS = 8  # from fewer, the graph network cannot learn what a graph means

Resolved = tuple[EmbeddedDesign, Evidence]


@dataclasses.dataclass(eq=False, repr=False)
class LearnedProcess(FittedStandIn):
    """The D-GGMM of a part.

    Attributes:
        weights: The networks, and under ``"embedded"`` each recorded design's embedding.
        columns: How a graph is standardised.
        parameters: Those that the graph network gets beside the graph.
        scales: The raw time and the bottleneck's time, for a graph that gives none.
        frequencies: The cycles of the clock that it follows, and ``until`` what time.
        effects: The (object, key) pairs that it writes.
        saturates: Whether a full part works at the rate of its bottleneck.
        mixes: If its classes are pooled, the recorded range of each column's mean.
        saw_cap: Whether recorded entities entered at the instant that others left.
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
    recorded_effects: RecordedEffects
    interrupt_effects: Sequence[Sequence[Effect]]
    effects: Sequence[tuple[Any, Any]]
    saturates: bool = False
    mixes: Sequence[Sequence[float]] = ()
    saw_cap: bool = True

    def __post_init__(self) -> None:
        self._rows = {each.identity: row for row, each in enumerate(self.recorded)}
        self._by_row: dict[tuple[int, bool], EmbeddedDesign] = {}
        self.forget_pilots()

    def forget_pilots(self) -> None:
        self._pilots = Pilots()
        self._by_model: dict[Any, Resolved] = {}
        self._by_trace: dict[str, Resolved] = {}
        self._checks: dict[Any, Evidence] = {}  # of designs that have their own graph

    @functools.cached_property
    def graphs(self) -> int:
        """How many different graphs it learned from."""
        return len(
            {repr((r.structure.nodes, r.structure.links)) for r in self.recorded}
        )

    def design(self, model: Model | None, part: Part | None, features: Features) -> Any:
        if model is not None and _key(model) not in self._by_model:
            row = self._rows.get(d.identity_of(model))
            if row is not None:  # a report on the recorded models needs no pilots
                return self._recorded_design(row)
        return self._resolve(model, part, features)[0]

    def evidence(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Evidence:
        evidence = self._resolve(model, part, features)[1]
        writes = bool(self.recorded_effects.rules)
        borrows = writes and self.graphs > 1
        return dataclasses.replace(
            evidence, piloted=not writes, borrows_effects=borrows
        )

    def new_run(self, context: RunContext, design: Any) -> StandInRun:
        return ProcessRun(context, self, design)

    def _resolve(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Resolved:
        part = None if is_network(model) else part or self.part
        # One network may also stand in for a function, whatever that function does.
        by_graph = bool(part and (self.part or self.graphs > 1))
        if model is None or not (by_graph or (self.networks and is_network(model))):
            if self.graphs > 1:
                raise ValueError(
                    f"this stand-in learned from {self.graphs} structures; say which "
                    "model it should act as, as in attach(env, streams, model)"
                )
            return self._recorded_design(0), Evidence(self.recorded[0].passages)
        if (key := _key(model)) not in self._by_model:
            for oldest in [*self._by_model][:-KEPT]:
                del self._by_model[oldest]
            model, features = original(model), features or self.features
            if self.recorded[0].traced or not (graph := own_graph(model)):
                self._by_model[key] = self._from_trace(model, part, features)
            else:
                self._by_model[key] = self._from_graph(graph, model, part, features)
        return self._by_model[key]

    def _from_graph(
        self, graph: Graph, model: Model, part: Part | None, features: Features
    ) -> Resolved:
        """Embed a model's own graph. One pilot serves all the models that are alike."""
        flat = d.parameters_of(model)
        design, outside, same = self._embed(graph, flat)
        if outside:
            return design, Evidence(math.inf, outside)
        # The graph may leave out a parameter that the part uses, and that never varied.
        key: Any = same and same.identity, type(model), *self._never_varied(flat)
        if is_network(model) and not graph_tells_all(model):
            key = _key(model)
        if key not in self._checks:
            runs, traced = self._pilots.runs(model, part, features, math.inf)
            if same and self.part:
                outside = [*d.differences(same.workload, traced)]
            self._checks[key] = self._checked(design, runs, same, outside)
        return design, self._checks[key]

    def _from_trace(
        self, model: Model, part: Part | None, features: Features
    ) -> Resolved:
        """Embed the graph that a pilot traces, and calibrate the result on that pilot."""
        flat = d.parameters_of(model)
        inputs = [flat.get(name) for name in self.parameters]
        earlier = self._pilots.known(model)
        if earlier and (key := repr((earlier, inputs))) in self._by_trace:
            return self._by_trace[key]
        precision = PRECISION if self.graphs > 1 else math.inf
        runs, traced = self._pilots.runs(model, part, features, precision)
        known = [each.workload for each in self.recorded if each.traced]
        differences = [[*d.differences(each, traced)] for each in known]
        graph = (known[differences.index([])] if [] in differences else traced).graph()
        design, outside, same = self._embed(graph, flat)
        if known and all(differences) and self.graphs < ENOUGH_GRAPHS:
            outside = min(differences, key=len)
        if not same or same.passages < traced.entities:
            design = calibration.match_stays(self.new_run, design, runs)
        resolved = design, self._checked(design, runs, same, outside)
        self._by_trace[repr((traced, inputs))] = resolved
        return resolved

    def _checked(
        self,
        design: EmbeddedDesign,
        pilot: Sequence[RecordedRun],
        same: d.RecordedDesign | None,
        outside: Sequence[str],
    ) -> Evidence:
        """A design rests on its own records, if it has any, and on its pilot."""
        found = check_design(self, design, pilot)
        recorded = same.passages if same else 0
        return Evidence(recorded + found.passages, outside or found.outside)

    def _embed(
        self, graph: Graph, flat: dict[str, Any]
    ) -> tuple[EmbeddedDesign, list[str], d.RecordedDesign | None]:
        """Also say what of it is out of range, or else which recorded design has it."""
        structure = Structure.of(graph, d.parameter_row(flat, self.parameters))
        for row, each in enumerate(self.recorded):
            if each.structure == structure:
                return self._recorded_design(row), [], each
        from surrogate.standin.generative.training import embed

        design = self._design(structure, embed(structure, self.columns, self.weights))
        outside = encode([structure], self.columns)[1]
        if 1 < self.graphs < ENOUGH_GRAPHS:
            outside.append(
                f"its graph is new, and {self.graphs} are too few to learn from"
            )
        return design, outside, None

    def _recorded_design(self, row: int) -> EmbeddedDesign:
        if (key := (row, self.saturates)) not in self._by_row:
            structure, embedded = self.recorded[row].structure, self.weights["embedded"]
            self._by_row[key] = self._design(structure, embedded[row])
        return self._by_row[key]

    def _never_varied(self, flat: dict[str, Any]) -> list[tuple[str, Any]]:
        """Those of some parameters that had one value in all the records."""
        first, *others = (each.parameters for each in self.recorded)
        return [
            (name, value)
            for name, value in flat.items()
            if name in first and all(o.get(name) == first[name] for o in others)
        ]

    def _design(self, structure: Structure, embedded: NDArray[Any]) -> EmbeddedDesign:
        design = EmbeddedDesign(embedded, *structure.time_scales(self.scales))
        if self.saturates and structure.bottleneck:
            return calibration.match_capacity(self.new_run, design)
        return design

    @property
    def reproduced(self) -> Sequence[tuple[str, Any]]:
        return self.effects

    @functools.cached_property
    def borrowed(self) -> Set[Any]:
        # With one station, the stay says how long the wait was.
        is_simple = all(len(each.workload.stations) < 2 for each in self.recorded)
        return set() if is_simple else self.recorded_effects.given_inner_times()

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
    def follows_stations(self) -> bool:
        names = {frozenset(each.workload.stations) for each in self.recorded}
        return (
            bool(self.part and self.recorded_effects.places.stations)
            and len(names) == 1
        )

    @property
    def reads(self) -> Sequence[str]:
        read = [
            r.measure[1]
            for r in self.recorded_effects.rules
            if r.measure[:1] in BY_TRAIT
        ]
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
            "recorded_effects": self.recorded_effects.to_list(),
            "interrupt_effects": effects_to_list(self.interrupt_effects),
            "effects": self.effects,
            "saturates": self.saturates,
            "mixes": self.mixes,
            "saw_cap": self.saw_cap,
        }, self.weights | {"places": self.recorded_effects.places.table}

    @classmethod
    def _own_restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        made = cls(
            {name: array.copy() for name, array in arrays.items() if name != "places"},
            {part: Columns(**fields) for part, fields in settings["columns"].items()},
            [d.RecordedDesign.from_dict(each) for each in settings["recorded"]],
            settings["parameters"],
            frozen(settings["scales"]),
            settings["frequencies"],
            settings["until"],
            [Trait(*each) for each in frozen(settings["traits"])],
            RecordedEffects.from_list(settings["recorded_effects"], arrays["places"]),
            effects_from_list(settings["interrupt_effects"]),
            frozen(settings["effects"]),
            settings["saturates"],
            settings.get("mixes", []),
            settings.get("saw_cap", True),
        )
        columns = sum(each.width for each in made.traits)
        step.check_weights(made.weights, columns, len(made.frequencies))
        scales = [each.structure.time_scales(made.scales) for each in made.recorded]
        if not all(0 < raw_time < math.inf for raw_time, _ in scales):
            raise ValueError("its time scales are not positive")
        return made


def _key(model: Model) -> tuple[type, str]:
    """A class that is defined again has the same identity, and may act otherwise."""
    return type(innermost(model)), d.identity_of(model)
