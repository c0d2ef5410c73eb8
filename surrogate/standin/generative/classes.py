"""The traits of an entity that the D-GGMM follows, and their encoding as numbers."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.substitution.recording.attributes import ENVIRONMENT
from desim.substitution.recording.itinerary import Passage, is_number
from surrogate.standin.effects.rules import Effect
from surrogate.standin.inputs import Column, that_matter, trait_columns

MOST_COLUMNS = 128
MOST_EFFECTS = 30  # drawn values that are tested for a trait that they depend on


@dataclasses.dataclass(frozen=True)
class Trait:
    """A category with its ``levels`` and their ``shares``, or a number and its range."""

    name: str
    levels: Sequence[Any] = ()
    shares: Sequence[float] = ()
    low: float = 0.0
    high: float = 0.0
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, column: Column, passages: Sequence[Passage]) -> Trait:
        """Describe the values that some passages have."""
        values = [passage.traits.get(column.name) for passage in passages]
        if column.codes:
            levels, counts = zip(
                *collections.Counter(values).most_common(), strict=True
            )
            return cls(column.name, levels, [count / len(values) for count in counts])
        known = np.array([v if is_number(v) else math.nan for v in values], np.float64)
        known = known[np.isfinite(known)]
        scaled = np.log(known) if known.min() > 0 else known
        numbers = known.min(), known.max(), scaled.mean(), scaled.std() or 1.0
        return cls(column.name, (), (), *map(float, numbers))

    @property
    def width(self) -> int:
        """How many numbers stand for it."""
        return len(self.levels) or 1

    def encode(self, value: Any) -> list[float]:
        """A value as numbers. One that is missing is average."""
        if self.levels:
            return [float(value == level) for level in self.levels]
        if not is_number(value) or value != value:
            return [0.0]
        value = min(max(value, self.low), self.high)
        return [
            ((math.log(value) if self.low > 0 else value) - self.centre) / self.spread
        ]


def encoded(
    passages: Sequence[Passage], traits: Sequence[Trait]
) -> NDArray[np.float64]:
    """The classes of some passages, of shape (passages, columns)."""
    rows = [
        [x for t in traits for x in t.encode(p.traits.get(t.name))] for p in passages
    ]
    return np.array(rows, float).reshape(len(passages), sum(t.width for t in traits))


def find_traits(
    sample: Sequence[Passage],
    effects: Sequence[Sequence[Effect]],
    run_of: NDArray[np.int64],
    named: Sequence[str],
    everyone: Sequence[Passage],
) -> list[Trait]:
    """Those that were named, and those that a stay or a drawn value depends on.

    ``sample`` has passages that ended, each run's together and in order of entry.
    """
    columns = trait_columns(sample, run_of, named)
    columns = [c for c in columns if c.named or not _tells_the_time(c, run_of)]
    chosen = {i for i, c in enumerate(columns) if c.named or c.name == ENVIRONMENT}
    stays = np.array([passage.left - passage.entered for passage in sample])
    stays = np.log(stays + 0.05 * stays.mean() + 1e-300)
    # Neighbours met the same crowd, so what sets one apart from them is its own.
    own = stays - (np.roll(stays, 1) + np.roll(stays, -1)) / 2
    drawn: dict[Any, dict[int, Any]] = collections.defaultdict(dict)
    for row, (passage, made) in enumerate(zip(sample, effects, strict=True)):
        drawn[None][row] = passage.outcome
        for _, rule, value in made:
            if not rule.measure:
                drawn[rule.owner, rule.key][row] = value
    responses = [(own, np.arange(len(own)))]
    for found in [*drawn.values()][:MOST_EFFECTS]:
        codes = {
            value: code for code, value in enumerate(dict.fromkeys(found.values()))
        }
        values = [v if is_number(v) else codes[v] for v in found.values()]
        responses.append((np.array(values, float), np.array([*found])))
    for values_, rows in responses if columns else ():
        chosen.update(that_matter(values_, rows, columns))
    traits = [Trait.of(columns[index], everyone) for index in sorted(chosen)]
    if (width := sum(trait.width for trait in traits)) > MOST_COLUMNS:
        raise ValueError(
            f"the entities' classes have {width} categories in all, and the limit is "
            f"{MOST_COLUMNS}; group them with features="
        )
    return traits


def _tells_the_time(column: Column, run_of: NDArray[np.int64]) -> bool:
    """Whether a number rises through a run, as an entity's own number or birth does."""
    steps = np.diff(column.values)[np.diff(run_of) == 0]
    later = (column.values[10:] - column.values[:-10])[run_of[10:] == run_of[:-10]]
    rising = later if len(later) > 10 else steps
    return not column.codes and len(rising) > 0 and np.mean(rising > 0) > 0.8
