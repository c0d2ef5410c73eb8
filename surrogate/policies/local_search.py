"""Local search for many cases at once, each with an objective of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder, PermutationCoder, SubsetCoder
from desim.optimize.space.coding import CodedSpace

Score = Callable[[Array], Array]  # designs (cases, k, width) to values (cases, k)
Allows = Callable[[int, Array], bool]  # whether a case allows a design

CANDIDATES = 12  # for each case in each step


def centred(space: CodedSpace, designs: Array) -> Array:
    """The features of designs of any leading shape, from -1 to 1."""
    features = space.features(designs.reshape(-1, space.width))
    return 2 * features.reshape(*designs.shape[:-1], -1) - 1


def scatter(
    space: CodedSpace,
    centres: Array,
    radius: Array | float,
    k: int,
    rng: np.random.Generator,
    *,
    sparse: bool = False,
) -> Array:
    """``k`` designs around each centre, of shape (cases, k, width).

    ``radius`` is the typical change of a number, as a share of its range; a whole
    number can always move by one. ``sparse`` leaves more of the variables alone.
    """
    shape = (len(centres), k, space.width)
    reach = np.reshape(radius, (-1, 1, 1)) * (space.high - space.low)
    reach = np.where(space.discrete, np.maximum(reach, 1.0), reach) * space.ordered
    chance = rng.choice([1, 2, space.width], (*shape[:2], 1)) / space.width
    steps = reach * rng.standard_normal(shape)
    if sparse:
        steps *= rng.random(shape) < chance
    designs = space.snap(centres[:, None] + steps)
    rows = designs.reshape(-1, space.width)
    for name, coder in space.coders.items():
        codes = rows[:, space.columns[name]]
        changed = np.flatnonzero(rng.random(len(rows)) < 0.4)
        i, j = rng.integers(coder.width, size=(2, len(changed)))
        if isinstance(coder, PermutationCoder):
            codes[changed, i], codes[changed, j] = codes[changed, j], codes[changed, i]
        elif isinstance(coder, SubsetCoder):
            codes[changed, i] = 1 - codes[changed, i]
            codes[changed[::3], j[::3]] = 1 - codes[changed[::3], j[::3]]
        elif isinstance(coder, ChoiceCoder) and not coder.ordered:
            codes[changed, 0] = rng.integers(len(coder.options), size=len(changed))
    return designs


def best_allowed(
    designs: Array, values: Array, allows: Allows | None
) -> tuple[Array, Array]:
    """Each case's best allowed design, and its value: infinite if there is none.

    ``where`` is slow, so it is asked about designs from the best on, until one passes.
    """
    cases = np.arange(len(designs))
    if allows is None:
        picks = values.argmin(axis=1)
        return designs[cases, picks], values[cases, picks]
    chosen, least = designs[:, 0].copy(), np.full(len(designs), np.inf)
    for case, order in enumerate(values.argsort(axis=1, kind="stable").tolist()):
        for pick in order:
            if values[case, pick] == np.inf:
                break
            if allows(case, designs[case, pick]):
                chosen[case], least[case] = designs[case, pick], values[case, pick]
                break
    return chosen, least


def improve(
    space: CodedSpace,
    score: Score,
    starts: Array,
    allows: Allows | None,
    rng: np.random.Generator,
    *,
    steps: int,
    radius: float = 0.15,
) -> Array:
    """Move allowed starts downhill, by random steps whose size follows their success."""
    best, least = starts.copy(), score(starts[:, None])[:, 0]
    radii = np.full(len(starts), radius)
    for _ in range(steps):
        tried = scatter(space, best, radii, CANDIDATES, rng, sparse=True)
        values = score(tried)
        values[~(values < least[:, None])] = np.inf
        found, value = best_allowed(tried, values, allows)
        gained: NDArray[np.bool_] = value < least
        best[gained], least[gained] = found[gained], value[gained]
        radii *= np.where(gained, 0.95, 0.6)
    return best


def nearest_allowed(
    space: CodedSpace, targets: Array, origins: Array, allows: Allows | None
) -> Array:
    """Designs (cases, k, width), each moved towards its case's origin until allowed."""
    if allows is None:
        return targets
    result = targets.copy()
    for case, k in np.ndindex(targets.shape[:2]):
        design = targets[case, k]
        for share in (0.75, 0.5, 0.25, 0.1, -0.5, 0.0):
            if allows(case, design):
                break
            change = share * space.ordered * (targets[case, k] - origins[case])
            design = space.snap(origins[case] + change)
        result[case, k] = design
    return result
