"""What an itinerary may depend on, and tests of what it does depend on.

Near capacity, an error of 1% in a service time is an error of 10% in the wait. So the
network gets only the inputs that pass a test, and cannot fit noise with the others.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.substitution.effects.paths import TAKEN
from desim.substitution.recording.attributes import ENVIRONMENT, FEATURE
from desim.substitution.recording.itinerary import (
    Passage,
    is_number,
)
from surrogate.standin.replay.learning.forward import LOG, ODDS, PLAIN

MAX_LEVELS, NUMERIC_LEVELS = 64, 12  # of a category; of a number that counts as one
COUNT_AT = "<count at>"  # with a station: a trait, for how many an entity saw there
MAX_QUEUES = 12  # with more stations, only the total crowd is an input
RAREST = 1e-4  # a probability of 0 counts as this
MAX_CHOSEN, MAX_ROWS = 6, 20_000
# A parameter or a named feature is likely to matter, and the rest are not.
LIKELY, UNLIKELY = 1e-3, 1e-6


@dataclasses.dataclass(frozen=True)
class TrainingOptions:
    """How to train the network, if one is needed."""

    seed: int
    epochs: int | None = None
    device: str = "cpu"


@dataclasses.dataclass
class Column:
    """A candidate input, with a value for each passage.

    ``source`` is ``"parameter"``, ``"trait"``, ``"crowd"`` or ``"clock"``. A categorical
    parameter has a column for each ``level``. A categorical trait has ``codes``.
    A number that may be a probability has a second column, of its log ``odds``.
    """

    source: str
    name: str
    values: Array
    level: Any = None
    codes: bool = False
    named: bool = False
    odds: bool = False

    def __post_init__(self) -> None:
        finite = self.values[np.isfinite(self.values)]
        self.low, self.high = float(finite.min()), float(finite.max())
        self.link, raw = PLAIN, self.values
        if self.odds:
            chance = raw.clip(RAREST, 1 - RAREST)
            self.link, raw = ODDS, np.log(chance / (1 - chance))
        elif self.source in ("parameter", "trait") and self.low > 0:
            self.link, raw = LOG, np.log(raw)
        known = np.isfinite(raw)
        self.centre, self.spread = raw[known].mean(), raw[known].std() or 1.0
        self.scaled = np.where(known, (raw - self.centre) / self.spread, 0.0)

    def basis(self, rows: NDArray[np.int64]) -> Array:
        """Functions of the input: itself and then bends, or one for each category."""
        if self.codes:
            return (self.values[rows, None] == np.arange(1, self.high + 1)) * 1.0
        own = self.scaled[rows]
        count = 12 if self.source == "clock" else 5
        some = own[:: len(own) // 500 + 1]
        knots = np.unique(np.quantile(some, np.arange(1, count) / count))
        return np.column_stack([own, np.maximum(own[:, None] - knots, 0)])


def parameter_columns(
    designs: Sequence[Mapping[str, Any]], design_of: NDArray[np.int64]
) -> list[Column]:
    """A column for each parameter that varies."""
    columns = []
    for name in dict.fromkeys(name for design in designs for name in design):
        values = [design.get(name) for design in designs]
        levels: list[Any] = list(dict.fromkeys(values))
        if len(levels) > 1 and all(is_number(v) and math.isfinite(v) for v in levels):
            columns.append(
                Column("parameter", name, np.array(values, float)[design_of])
            )
        elif len(levels) <= MAX_LEVELS:
            for level in levels[1:]:
                hits = np.array([value == level for value in values], float)
                columns.append(Column("parameter", name, hits[design_of], [level]))
    return columns


def state_traits(passages: Sequence[Passage]) -> set[str]:
    """The traits that tell of the part, not of the entity: counters, and counts at queues."""
    shared = {w.slot[:2] for p in passages for w in p.writes if w.slot[2]}
    names = set().union(*(passage.traits for passage in passages))
    counters = {f"{owner}.{key}" for owner, key in shared}
    return {name for name in names if name in counters or name.startswith(COUNT_AT)}


def trait_columns(
    passages: Sequence[Passage], run_of: NDArray[np.int64], named: Sequence[str]
) -> list[Column]:
    """A column for each trait that sets entities apart, or that the user named."""
    counts = collections.Counter(name for p in passages for name in p.traits)
    state = state_traits(passages)
    columns, runs = [], len(set(run_of.tolist()))
    for name, count in counts.items():
        is_named = name in named or name.startswith(FEATURE)
        is_foreign = name in state or name.startswith(TAKEN)  # not its own on entry
        if not is_named and (is_foreign or count < len(passages) / 100):
            continue
        values = [passage.traits.get(name) for passage in passages]
        levels = {value: code for code, value in enumerate(dict.fromkeys(values))}
        pairs = len(set(zip(run_of.tolist(), values, strict=True)))
        if len(levels) < 2 or not (pairs > runs or is_named or name == ENVIRONMENT):
            continue
        numeric = all(is_number(value) or value is None for value in levels)
        # Text that no two entities share is a name, unless every run has the same list.
        is_name = pairs == len(passages) < runs * len(levels) and name != ENVIRONMENT
        if is_name and not (numeric or is_named):
            continue
        if numeric and len(levels) > NUMERIC_LEVELS:
            columns.append(
                Column("trait", name, np.array(values, float), named=is_named)
            )
        elif len(levels) <= MAX_LEVELS:
            codes = np.array([levels[value] for value in values], float)
            columns.append(Column("trait", name, codes, codes=True, named=is_named))
        elif is_named:
            raise ValueError(
                f"a feature has {len(levels)} categories, and the limit is {MAX_LEVELS}; "
                "group them, or give a number"
            )
    return columns


def state_columns(passages: Sequence[Passage], stations: Sequence[str]) -> list[Column]:
    """The crowd that each entity found, in all and by station, and the time."""
    names = ["", *stations] if 1 < len(stations) <= MAX_QUEUES else [""]
    columns = [
        Column("crowd", name, np.array([p.crowd.get(name, 0) for p in passages], float))
        for name in names
    ]
    columns.append(Column("clock", "", np.array([p.entered for p in passages])))
    return [column for column in columns if column.high > column.low]


def that_matter(
    values: Array, rows: NDArray[np.int64], columns: Sequence[Column]
) -> list[int]:
    """The columns on which ``values`` depend, by forward selection with F-tests.

    ``rows`` gives the passage of each value.
    """
    from scipy.special import fdtrc

    if len(values) > MAX_ROWS:
        kept = np.linspace(0, len(values) - 1, MAX_ROWS).astype(int)
        values, rows = values[kept], rows[kept]
    if len(values) < 12 or not np.isfinite(values).all():
        return []
    size, floor = len(values), 1e-18 * float(values @ values) + 1e-20 * len(values)
    bases = {index: column.basis(rows) for index, column in enumerate(columns)}
    known, chosen = np.full((size, 1), size**-0.5), list[int]()
    while len(chosen) < MAX_CHOSEN:
        rest = values - known @ (known.T @ values)
        total, passed = float(rest @ rest), []
        for index, basis in bases.items() if total > floor else ():
            column = columns[index]
            likely = column.source == "parameter" or column.named
            for part in [basis] if column.codes else [basis[:, :1], basis]:
                new = _orthonormal(part, known)
                gain, used = float(np.sum((new.T @ rest) ** 2)), new.shape[1]
                free = size - known.shape[1] - used
                if used and free > 5:
                    ratio = gain / used / max((total - gain) / free, floor / size)
                    if fdtrc(used, free, ratio) < (LIKELY if likely else UNLIKELY):
                        # Each term gains some by chance, so charge for it.
                        passed.append((gain - 3 * used * total / size, -index))
        if not passed:
            break
        chosen.append(-max(passed)[1])
        known = np.hstack([known, _orthonormal(bases.pop(chosen[-1]), known)])
    return chosen


def _orthonormal(basis: Array, known: Array) -> Array:
    """What ``basis`` adds to the orthonormal columns ``known``."""
    new = basis - known @ (known.T @ basis)
    sizes, vectors = np.linalg.eigh(new.T @ new)
    kept = sizes > 1e-8 * len(new)
    return new @ (vectors[:, kept] / np.sqrt(sizes[kept]))
