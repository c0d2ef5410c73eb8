"""Designs spread evenly over a space, also where ``where`` leaves little of it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coders import SubsetCoder
from desim.optimize.space.moves import neighbours

if TYPE_CHECKING:
    from desim.optimize.space.coding import CodedSpace

TRIES = 30_000  # before a ``where`` is taken to allow nothing
WALK = 25  # steps of a random walk from an allowed design to a new one


def fill(
    space: CodedSpace, n: int, rng: np.random.Generator, known: Array | None = None
) -> Array:
    """``n`` allowed designs, all different if that many can be found.

    If ``where`` allows too little to hit by chance, random walks start from ``known`` ones.
    """
    every = space.every(2 * n)
    found = _search(space, n, rng, known) if every is None else rng.permutation(every)
    if not len(found):
        raise ValueError(
            "no design meets `where`. Loosen it or narrow the bounds; to make real "
            "numbers add up to a total, leave one out and compute it from the others"
        )
    return found[np.arange(n) % len(found)]


def distinct(designs: Array) -> Array:
    """The designs without repeats, in their order."""
    first = {design.tobytes(): i for i, design in reversed(list(enumerate(designs)))}
    return designs[sorted(first.values())]


def _search(
    space: CodedSpace, n: int, rng: np.random.Generator, known: Array | None
) -> Array:
    found, tried = np.empty((0, space.width)), 0
    while len(found) < n and tried < max(TRIES, 20 * n):
        unit = _even(min(max(n, tried), max(n, 2000)), space.width, rng)
        if not len(found) and tried > TRIES / 3:
            # A cap on a total leaves one corner, which even points never reach.
            unit **= np.exp(rng.uniform(-4, 4, (len(unit), 1)))
        designs = _from_unit(space, unit, rng)
        found = distinct(np.vstack([found, designs[space.allows(designs)]]))
        tried += len(unit)
    if not len(found) and known is not None:
        found = known
    if not len(found):
        every = space.every(10 * TRIES)
        return found if every is None else rng.permutation(every)
    if len(found) < n:
        walkers = found[np.arange(n) % len(found)]
        for _ in range(WALK):
            walkers = neighbours(space, walkers, rng, step=0.2)
        found = distinct(np.vstack([found, walkers]))
    return found[:n]


def _even(n: int, width: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube in the order of Sobol points: even alone and jointly."""
    from scipy.stats import qmc

    if width > 200:  # scrambling is slow here, and gains nothing
        points = rng.random((n, width))
    else:
        points = qmc.Sobol(width, rng=rng).random_base2(math.ceil(math.log2(n)))[:n]
    return (points.argsort(axis=0).argsort(axis=0) + rng.random((n, width))) / n


def _from_unit(space: CodedSpace, unit: Array, rng: np.random.Generator) -> Array:
    parts = []
    for name, coder in space.coders.items():
        part = unit[:, space.columns[name]]
        if isinstance(coder, SubsetCoder):
            # Fair coins alone would only ever give about half of the items.
            parts.append((part > rng.random((len(part), 1))).astype(float))
        else:
            parts.append(coder.from_unit(part))
    return np.hstack(parts)
