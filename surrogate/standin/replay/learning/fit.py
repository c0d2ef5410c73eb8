"""From recorded passages to a table of itineraries, and the network that picks them."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.substitution.recording.itinerary import Passage, is_number
from desim.substitution.runs import RecordedRun
from surrogate.standin import inputs
from surrogate.standin.effects.explaining import (
    explain,
    explain_interrupts,
    uninterrupted,
)
from surrogate.standin.effects.rules import FEW_VALUES, Effect
from surrogate.standin.inputs import Column, TrainingOptions
from surrogate.standin.replay.itineraries.given_delays import at_unit_length, find_given
from surrogate.standin.replay.itineraries.priorities import find_anchors, relative
from surrogate.standin.replay.itineraries.recorded import (
    Itinerary,
    OutputLayout,
    grouped,
    lay_out,
    make_itineraries,
    number_key,
)
from surrogate.standin.replay.itineraries.table import (
    ItineraryTable,
    build_table,
    stations_of,
)
from surrogate.standin.replay.itineraries.thresholds import class_key, edges, thresholds
from surrogate.standin.replay.learning.regression import Amounts, fit_network

MAX_CLASSES = 256
CLASS_SIZE = 30  # passages that a class needs, if no test shows that it differs
MIN_HITS = 15  # a rarer route says too little about what it depends on


def learn(
    runs: Sequence[RecordedRun],
    designs: Sequence[Mapping[str, Any]],
    design_of_run: Sequence[int],
    named: Sequence[str],
    options: TrainingOptions,
) -> ItineraryTable:
    """Find the classes, the rules and the inputs that matter, and train on them."""
    passages = [uninterrupted(passage) for run in runs for passage in run.passages]
    anchors, origin = find_anchors(passages)
    passages = [relative(passage, anchors, origin) for passage in passages]
    run_of = np.repeat(np.arange(len(runs)), [len(run.passages) for run in runs])
    design_of = np.array(design_of_run)[run_of]
    rng = np.random.default_rng(options.seed)
    effects, reproduced = explain(passages, design_of.tolist())
    columns = inputs.parameter_columns(designs, design_of)
    columns += inputs.trait_columns(passages, run_of, named)
    columns += inputs.state_columns(passages, stations_of(p.shape for p in passages))
    traits = _class_traits(passages, effects, columns, rng)
    own = [column.name for column in columns if column.source == "trait"]
    columns = [column for column in columns if not column.codes]
    cuts = _cuts(passages, effects, columns + _state(passages, reproduced), traits, rng)
    traits += list(cuts)
    keys = [class_key(passage.traits, traits, cuts) for passage in passages]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    itineraries = make_itineraries(
        passages, effects, [numbers[key] for key in keys], rng
    )
    layout = lay_out(itineraries, len(numbers))
    amounts = _amounts(itineraries, layout)
    given = find_given(passages, layout, amounts, own)
    means = {each.output: amounts.pop(each.output)[1].mean() for each in given}
    itineraries = at_unit_length(itineraries, layout, given)
    matter = _dependence(itineraries, layout, amounts, columns)
    weights, factors = fit_network(
        itineraries, layout, amounts, columns, matter, options
    )
    table = build_table(itineraries, layout, weights, factors, design_of, rng)
    table.traits, table.classes, table.cuts = traits, list(numbers), cuts
    table.anchors = {name: a for name, a in anchors.items() if name in table.stations}
    table.origin, table.given = origin, given
    table.means[[*means]] = [*means.values()]
    table.interrupt_effects, also = explain_interrupts(
        [p for run in runs for p in run.passages]
    )
    table.reproduced = sorted(reproduced | also, key=repr)
    used = (columns[index] for found in matter.values() for index in found)
    table.parameters = sorted({c.name for c in used if c.source == "parameter"})
    return table


def _class_traits(
    passages: Sequence[Passage],
    effects: Sequence[list[Effect]],
    columns: Sequence[Column],
    rng: np.random.Generator,
) -> list[str]:
    """The categorical traits that were named or make a difference, and others that may.

    A test misses a difference of 10% between machines, which a queue then magnifies.
    So entities are kept apart wherever each class still has enough passages.
    """
    chosen = [column for column in columns if column.codes and column.named]
    if any(column.codes and not column.named for column in columns):
        itineraries = make_itineraries(passages, effects, [0] * len(passages), rng)
        layout = lay_out(itineraries, 1)
        matter = _dependence(
            itineraries, layout, _amounts(itineraries, layout), columns
        )
        found = [columns[i] for i in dict.fromkeys(itertools.chain(*matter.values()))]
        chosen += [column for column in found if column.codes and not column.named]
    if len(_class_sizes(chosen)) > MAX_CLASSES:
        raise ValueError(
            f"{', '.join(c.name for c in chosen)} make more than {MAX_CLASSES} classes "
            "of entity; group them, or give one of them as a number"
        )
    sizes = _class_sizes(chosen)
    for column in (column for column in columns if column.codes):
        split = _class_sizes([*chosen, column])
        rare = [sum(size < CLASS_SIZE for size in each) for each in (sizes, split)]
        if len(sizes) < len(split) <= MAX_CLASSES // 4 and rare[1] <= rare[0]:
            chosen, sizes = [*chosen, column], split
    return [column.name for column in chosen]


def _class_sizes(columns: Sequence[Column]) -> list[float]:
    """How many passages each combination of some categories has."""
    keys = zip(*(column.values for column in columns), strict=True)
    return [*collections.Counter(keys).values()] or [math.inf]


def _state(passages: Sequence[Passage], reproduced: Collection[Any]) -> list[Column]:
    """What entities may have decided by on entry, as in ``if len(desk.queue) > 5``."""
    kept = {f"{owner}.{key}" for owner, key in reproduced}
    columns = []
    for name in sorted(inputs.state_traits(passages)):
        values = [passage.traits.get(name) for passage in passages]
        is_known = name in kept or name.startswith(inputs.COUNT_AT)
        if is_known and all(map(is_number, values)) and len(set(values)) > 1:
            columns.append(Column("trait", name, np.array(values, float)))
    return columns


def _cuts(
    passages: Sequence[Passage],
    effects: Sequence[list[Effect]],
    columns: Sequence[Column],
    traits: Sequence[str],
    rng: np.random.Generator,
) -> dict[str, list[float]]:
    """For each numeric trait that decides a route or a fixed amount, its thresholds."""
    entered = np.array([passage.entered for passage in passages])
    numeric = [c for c in columns if c.source == "trait" and not _is_time(c, entered)]
    if not numeric:
        return {}
    itineraries = make_itineraries(passages, effects, [0] * len(passages), rng)
    layout = lay_out(itineraries, 1)
    # The rest of a route that was completed from another says nothing of its entity.
    own = [
        (itinerary.index, route)
        for itinerary, route in zip(itineraries, layout.routes.tolist(), strict=True)
        if passages[itinerary.index].whole
        and itinerary.shape == passages[itinerary.index].shape
        if not itinerary.spare
    ]
    choices = [np.array(own).T]
    for rows, values in _amounts(itineraries, layout).values():
        levels, codes = np.unique(values.round(7), return_inverse=True)
        if 1 < len(levels) <= FEW_VALUES:
            choices.append(np.array([rows, codes]))
    cuts: dict[str, list[float]] = {}
    for column in numeric:
        keys = [class_key(p.traits, [*traits, *cuts], cuts) for p in passages]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        kinds, gaps = np.array([numbers[key] for key in keys]), []
        for rows, codes in (choice for choice in choices if choice.size):
            for kind in range(len(numbers)):
                alike = kinds[rows] == kind
                gaps += edges(column.values[rows[alike]], codes[alike])
        found = thresholds(gaps, column.values)
        if found and len(numbers) * (len(found) + 1) <= MAX_CLASSES:
            cuts[column.name] = found
    return cuts


def _is_time(column: Column, entered: NDArray[np.float64]) -> bool:
    """Whether a trait only tells when its entity came, as a serial number does."""
    return bool(
        np.ptp(entered) and abs(np.corrcoef(column.scaled, entered)[0, 1]) > 0.9
    )


def _amounts(itineraries: Sequence[Itinerary], layout: OutputLayout) -> Amounts:
    """What was observed of each activity; what was filled in is left out."""
    found: dict[int, list[tuple[Any, Any]]] = {}
    for key, members in grouped(itineraries).items():
        rows = np.array([itineraries[m].index for m in members])
        block = np.array([itineraries[m].amounts for m in members])
        own = np.array([itineraries[m].origins for m in members]) == rows[:, None]
        own[[itineraries[m].spare for m in members]] = False
        for position, output in enumerate(layout.steps[key].tolist()):
            seen = own[:, position]
            found.setdefault(output, []).append((rows[seen], block[seen, position]))
    for itinerary in itineraries:
        for effect, origin in itinerary.effects:
            if effect.rule.how == "number" and origin == itinerary.index:
                output = layout.numbers[number_key(itinerary, effect), itinerary.kind]
                found.setdefault(output, []).append(([origin], [effect.value]))
    found.pop(layout.one, None)
    joined = {o: [*map(np.concatenate, zip(*p, strict=True))] for o, p in found.items()}
    return {o: (r, y) for o, (r, y) in joined.items() if len(y) and y.any()}


def _dependence(
    itineraries: Sequence[Itinerary],
    layout: OutputLayout,
    amounts: Amounts,
    columns: Sequence[Column],
) -> dict[int, list[int]]:
    """For each output, the columns that it depends on."""
    matter: dict[int, list[int]] = {}
    passages = np.array([itinerary.index for itinerary in itineraries])
    for low, high in itertools.pairwise(layout.starts):
        own = (low <= layout.routes) & (layout.routes < high)
        chosen: list[int] = []
        for route in range(low, min(high, low + 12)):
            taken = layout.routes[own] == route
            if MIN_HITS <= taken.sum() <= len(taken) - MIN_HITS:
                chosen += inputs.that_matter(taken * 1.0, passages[own], columns)
        matter |= {route: list(dict.fromkeys(chosen)) for route in range(low, high)}
    kinds = np.zeros(passages.max() + 1, int)
    kinds[passages] = [itinerary.kind for itinerary in itineraries]
    for output, (rows, values) in amounts.items():
        # The root of a skewed amount is near normal, but a logarithm makes a factor exact.
        scaled = np.log(values) if values.min() > 0 else np.cbrt(values)
        # Rare classes share an output, and their itineraries already differ as they do.
        kind = np.unique(kinds[rows], return_inverse=True)[1]
        means = np.bincount(kind, scaled) / np.bincount(kind)
        scaled = scaled - (means[kind] - means[0])
        matter[output] = inputs.that_matter(scaled, rows, columns)
    return matter
