"""The itineraries that a stand-in draws from, as arrays for the compiled step."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.substitution.recording.itinerary import DELAY, LIMIT, QUIT, SEIZE, Shape
from surrogate.standin.effects.rules import (
    BY_TRAIT,
    Effect,
    EffectRule,
    effects_from_list,
    effects_to_list,
    frozen,
)
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries.given_delays import GivenDelay
from surrogate.standin.replay.itineraries.recorded import (
    Itinerary,
    OutputLayout,
    grouped,
    number_key,
)
from surrogate.standin.replay.learning.weights import ReplayWeights
from surrogate.storage import Arrays

Table = NDArray[np.int32]

MAX_AMOUNTS = (
    1_500_000  # beyond this a sample of the itineraries is kept, at the same means
)
# The columns of the table of itineraries, and those of the table of effects.
STEPS, AMOUNTS, LENGTH, ROUTE, DESIGN, LOST, EFFECTS, EFFECTS_END = range(8)
POSITION, RULE, OUTPUT = range(3)
_STORED_AS = {"itineraries": "donors", "interrupt_effects": "farewells"}  # in files


@dataclasses.dataclass
class ItineraryTable:
    """Itineraries, and what is needed to choose and to follow one.

    Attributes:
        steps, itineraries, amounts: As the compiled step reads them. An amount is divided
            by the factor that the network gave its itinerary.
        others: The itineraries to go on like, when a wait ends otherwise than recorded.
        means: The mean amount of each activity, over all that were recorded.
        effects, values: What the itineraries set: a row and a number or a label each.
        starts: Where each class's routes start, and then their number.
        traits, classes: What tells classes apart, and their values of it.
        cuts: For a trait that is a number, the thresholds between its classes.
        anchors, origin: What priorities are measured from; see ``priorities``.
        interrupt_effects: What some interrupted entities set and returned.
        reproduced: The (owner, key) pairs that effects set.
        parameters: Those that the itineraries depend on.
        given: The delays that an entity's traits give.
    """

    stations: list[str]
    steps: Table
    itineraries: Table
    amounts: Array
    others: Table
    means: Array
    effects: Table
    values: Array
    rules: list[EffectRule]
    labels: list[Any]
    starts: list[int]
    weights: ReplayWeights
    traits: list[str] = dataclasses.field(default_factory=list)
    classes: list[tuple[Any, ...]] = dataclasses.field(default_factory=lambda: [()])
    cuts: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    anchors: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    origin: str = ""
    interrupt_effects: list[list[Effect]] = dataclasses.field(default_factory=list)
    reproduced: list[tuple[str, Any]] = dataclasses.field(default_factory=list)
    parameters: list[str] = dataclasses.field(default_factory=list)
    given: list[GivenDelay] = dataclasses.field(default_factory=list)

    @property
    def reads(self) -> list[str]:
        """The traits and other inputs that it looks at, by name."""
        inputs = [each["name"] or each["source"] for each in self.weights.inputs]
        read = [r.measure[1] for r in self.rules if r.measure[:1] in BY_TRAIT]
        read += [each.trait for each in self.given]
        return [*self.traits, *inputs, *read, *filter(None, [self.origin])]

    def cells(
        self, itineraries: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """For each step of some itineraries: which of them, its row, and its amount."""
        block = self.itineraries[itineraries]
        lengths = block[:, LENGTH]
        which = np.repeat(np.arange(len(block)), lengths)
        position = np.arange(len(which)) - (np.cumsum(lengths) - lengths)[which]
        amounts = self.amounts[block[which, AMOUNTS] + position]
        return which, block[which, STEPS] + position, amounts

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays, from which ``restore`` makes the table again."""
        fields = dict(vars(self))
        weights = fields.pop("weights")
        names = [name for name, value in fields.items() if hasattr(value, "dtype")]
        arrays = {name: fields.pop(name) for name in names}
        fields["rules"] = [dataclasses.astuple(rule) for rule in self.rules]
        fields["interrupt_effects"] = effects_to_list(self.interrupt_effects)
        arrays |= {"hidden": weights.hidden, "last": weights.last}
        fields["inputs"] = weights.inputs
        return _renamed(fields, _STORED_AS), _renamed(arrays, _STORED_AS)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> ItineraryTable:
        """The table that ``state`` described."""
        fields = {**settings, **{name: array.copy() for name, array in arrays.items()}}
        fields = _renamed(fields, {stored: name for name, stored in _STORED_AS.items()})
        weights = ReplayWeights(*map(fields.pop, ["inputs", "hidden", "last"]))
        for name in ("labels", "classes", "reproduced"):
            fields[name] = list(frozen(fields[name]))
        fields["rules"] = [EffectRule(*rule) for rule in frozen(fields["rules"])]
        fields["interrupt_effects"] = effects_from_list(fields["interrupt_effects"])
        fields["given"] = [GivenDelay(*each) for each in fields.get("given", ())]
        table = cls(**fields, weights=weights)
        table._check()
        return table

    def _check(self) -> None:
        """Compiled code does not check its indices, so a file's must be sound."""
        steps, itineraries, last = self.steps, self.itineraries, self.weights.last
        width, size = len(self.weights.hidden), len(self.weights.inputs)
        spare = self.starts[-1] + 1
        ends = itineraries[:, STEPS].astype(int) + itineraries[:, LENGTH]
        queues = (steps[:, step.KIND] == SEIZE) | (steps[:, step.KIND] == QUIT)
        choices = steps[:, step.CHOICES]
        least = min(
            steps.min(), itineraries[:, :ROUTE].min(), self.others.min(initial=0)
        )
        last_amount = (
            itineraries[:, AMOUNTS].astype(int) + itineraries[:, LENGTH]
        ).max()
        last_choice = (steps[:, step.OTHERS].astype(int) + choices).max()
        sound = (
            steps.shape[1] == 6
            and least >= 0
            and (steps[ends, step.KIND] == step.EXIT).all()
            and last_amount <= len(self.amounts)
            and steps[:, step.STATION].max() < max(len(self.stations), 1)
            and steps[:, step.OUTPUT].max() < last.shape[1] >= spare
            and last_choice <= spare + len(self.others)
            and (steps[queues, step.OTHERS] >= spare * (choices[queues] > 0)).all()
            and self.anchors.keys() <= set(self.stations)
            and self.others.max(initial=0) < len(itineraries)
            and self.weights.hidden.shape == (width, size + 1)
            and len(last) == width + size + 1
            and all(spare <= each.output < last.shape[1] for each in self.given)
            and self.starts == sorted(self.starts)
            and set(itineraries[:, ROUTE].tolist()) - {-1} == set(range(spare - 1))
        )
        if not sound:
            raise ValueError("its tables do not fit together")


def _renamed(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in fields.items()}


def stations_of(shapes: Iterable[Shape]) -> list[str]:
    """The stations in some shapes, in the order that they first appear."""
    names = (name for shape in dict.fromkeys(shapes) for _, name in shape)
    return list(filter(None, dict.fromkeys(names)))


def build_table(
    itineraries: Sequence[Itinerary],
    layout: OutputLayout,
    weights: ReplayWeights,
    factors: Array | None,
    design_of: NDArray[np.int64],
    rng: np.random.Generator,
) -> ItineraryTable:
    """Make a table. ``factors`` holds the network's outputs for each passage."""
    sums, counts = np.zeros((2, layout.size))
    share = MAX_AMOUNTS / max(sum(len(itinerary.shape) for itinerary in itineraries), 1)
    needed = set(np.unique(layout.routes, return_index=True)[1].tolist())
    kept: dict[Any, list[int]] = {}
    amounts = []
    for key, members in grouped(itineraries).items():
        outputs = layout.steps[key]
        block = np.array([itineraries[m].amounts for m in members])
        origins = np.array([itineraries[m].origins for m in members], int)
        if factors is not None:
            block = block / factors[origins, outputs]
        own = origins == np.array([itineraries[m].index for m in members])[:, None]
        own[[itineraries[m].spare for m in members]] = False
        np.add.at(sums, outputs, (block * own).sum(axis=0))
        np.add.at(counts, outputs, own.sum(axis=0))
        keeps = [m in needed or rng.random() < share for m in members]
        if any(keeps):
            kept[key] = [m for m, keep in zip(members, keeps, strict=True) if keep]
            amounts.append(block[keeps])
    stations = stations_of(shape for _, shape in kept)
    order = [m for members in kept.values() for m in members]
    steps, firsts, others = _steps(itineraries, kept, layout, stations, amounts)
    block = np.zeros((len(order), 8), np.int32)
    block[:, STEPS] = np.repeat(firsts, [len(members) for members in kept.values()])
    block[:, LENGTH] = [len(itineraries[m].shape) for m in order]
    block[:, AMOUNTS] = np.cumsum(block[:, LENGTH]) - block[:, LENGTH]
    block[:, ROUTE] = layout.routes[order]
    block[:, LOST] = [itineraries[m].lost for m in order]
    block[:, DESIGN] = design_of[[itineraries[m].index for m in order]]
    ends = np.cumsum([0, *(len(itineraries[m].effects) for m in order)])
    block[:, EFFECTS], block[:, EFFECTS_END] = ends[:-1], ends[1:]
    flat = np.concatenate([each.ravel() for each in amounts])
    means = np.where(counts > 0, sums / counts.clip(1), np.nan)
    effects = _effects([itineraries[m] for m in order], layout, factors)
    return ItineraryTable(
        stations, steps, block, flat, others, means, *effects, layout.starts, weights
    )


def _steps(
    itineraries: Sequence[Itinerary],
    kept: dict[Any, list[int]],
    layout: OutputLayout,
    stations: list[str],
    amounts: list[Array],
) -> tuple[Table, list[int], Table]:
    """The table of steps, where each shape starts in it, and the itineraries to switch to."""
    ends_in: dict[Any, list[int]] = collections.defaultdict(list)
    number = 0
    for (kind, shape), members in kept.items():
        numbers = range(number, number + len(members))
        for position in _limited(shape):
            for own in (kind, None):
                ends_in[own, shape[: position + 1]] += numbers
        number += len(members)
    index = {name: number for number, name in enumerate(stations)}
    tables, firsts, others, placed = [], [0], list[int](), dict[Any, int]()
    for (kind, shape), own_amounts in zip(kept, amounts, strict=True):
        members = kept[kind, shape]
        block = np.zeros((len(shape) + 1, 6), np.int32)
        block[:, step.KIND] = [*(each for each, _ in shape), step.EXIT]
        block[:-1, step.STATION] = [index.get(name, 0) for _, name in shape]
        block[:, step.OUTPUT] = [*layout.steps[kind, shape], layout.one]
        calls = {
            effect.position for m in members for effect, _ in itineraries[m].effects
        }
        block[list(calls), step.CALLS] = 1
        unpaired = {i for i, (each, _) in enumerate(shape) if each == LIMIT}
        for position in _limited(shape):
            met, name = shape[position]
            other = (*shape[:position], (SEIZE if met == QUIT else QUIT, name))
            key = (kind if (kind, other) in ends_in else None), other
            if key in ends_in:
                if key not in placed:
                    placed[key] = layout.one + 1 + len(others)
                    others += ends_in[key]
                block[position, step.OTHERS :] = placed[key], len(ends_in[key])
                unpaired.remove(position - 1)
        for position in unpaired:
            # With only one outcome on record, the entity always meets that one.
            block[position, step.KIND] = DELAY
            if block[position + 1, step.KIND] == QUIT:
                block[position + 1, step.KIND], position = DELAY, position + 1
            own_amounts[:, position] = 0
        tables.append(block)
        firsts.append(firsts[-1] + len(block))
    return np.concatenate(tables), firsts[:-1], np.array(others, np.int32)


def _limited(shape: Shape) -> list[int]:
    """The waits that have a limit."""
    return [
        i
        for i in range(1, len(shape))
        if shape[i - 1][0] == LIMIT and shape[i][0] in (SEIZE, QUIT)
    ]


def _effects(
    itineraries: Sequence[Itinerary], layout: OutputLayout, factors: Array | None
) -> tuple[Table, Array, list[EffectRule], list[Any]]:
    rules: dict[int, tuple[int, EffectRule]] = {}
    labels: dict[tuple[type, Any], int] = {}
    rows, values = [], []
    for itinerary in itineraries:
        for effect, origin in itinerary.effects:
            rule, value, output = effect.rule, effect.value, layout.one
            if rule.how == "number":
                output = layout.numbers[number_key(itinerary, effect), itinerary.kind]
                value /= 1 if factors is None else factors[origin, output]
            elif rule.how == "label":
                value = labels.setdefault((type(value), value), len(labels))
            number, _ = rules.setdefault(id(rule), (len(rules), rule))
            rows.append((effect.position, number, output))
            values.append(value or 0)
    block = np.array(rows, np.int32).reshape(-1, 3)
    found = [rule for _, rule in rules.values()]
    return block, np.array(values, float), found, [value for _, value in labels]
