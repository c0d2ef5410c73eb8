"""Small random changes to a design, of the kind that suits each variable."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.optimize.space.coders import Coder, PermutationCoder, SubsetCoder

if TYPE_CHECKING:
    from desim.optimize.space.coding import CodedSpace

TRIES = 20


def neighbours(
    space: CodedSpace,
    designs: Array,
    rng: np.random.Generator,
    *,
    step: float = 0.1,
    among: NDArray[np.bool_] | None = None,
) -> Array:
    """One allowed neighbour of each design, or the design itself if none is found.

    ``step`` is the typical change of a number, as a share of its range. ``among``
    marks the columns that may change.
    """
    among = space.free if among is None else among
    result, free = designs.copy(), np.flatnonzero(among)
    if not len(free):
        return result
    owners = [
        (coder, space.columns[name])
        for name, coder in space.coders.items()
        for _ in range(coder.width)
    ]
    waiting = np.arange(len(designs))
    for _ in range(TRIES):
        moved = designs[waiting]
        for design, column in zip(moved, rng.choice(free, len(moved)), strict=True):
            coder, columns = owners[column]
            if coder.ordered:
                _shift(space, design, column, step, rng)
            else:
                _rearrange(coder, design[columns], column - columns.start, rng)
        moved = np.where(among, space.snap(moved), designs[waiting])
        good = (moved != designs[waiting]).any(axis=1)
        good[good] = space.allows(moved[good])
        result[waiting[good]] = moved[good]
        waiting = waiting[~good]
        if not len(waiting):
            break
    return result


def swap_blocks(space: CodedSpace, designs: Array, rng: np.random.Generator) -> Array:
    """Designs with two equal stretches of a permutation exchanged, where allowed.

    Items that belong side by side can move only together. A length that divides the
    whole is preferred, since such a stretch may be a row of a layout.
    """
    result = designs.copy()
    for name, coder in space.coders.items():
        if not isinstance(coder, PermutationCoder) or coder.width < 6:
            continue
        n = coder.width
        lengths = np.arange(2, n // 2 + 1)
        odds = np.where(n % lengths, 1, 4) / lengths
        for code in result[:, space.columns[name]]:
            length = rng.choice(lengths, p=odds / odds.sum())
            first = rng.integers(n % length + 1)
            pair = first + length * rng.choice(n // length, 2, replace=False)
            places = pair[:, None] + np.arange(length)
            code[places] = code[places[::-1]]
    changed = (result != designs).any(axis=1)
    changed[changed] = space.allows(result[changed])
    return np.where(changed[:, None], result, designs)


def pull_back(space: CodedSpace, origins: Array, targets: Array) -> Array:
    """The targets, moved back towards their allowed origins until ``where`` holds."""
    result = space.snap(targets)
    for i in np.flatnonzero(~space.allows(result)):
        inside, outside = origins[i], result[i].copy()
        for _ in range(10):
            middle = space.snap((inside + outside) / 2)
            if space.allows(middle[None])[0]:
                inside = middle
            else:
                outside = middle
        result[i] = inside
    return result


def _shift(
    space: CodedSpace, design: Array, column: int, step: float, rng: np.random.Generator
) -> None:
    """Change a number, at times against another: limits on totals need such trades."""
    size = step * (space.high[column] - space.low[column]) * rng.standard_normal()
    if space.discrete[column]:
        size = np.copysign(max(1, round(abs(size))), size)
    design[column] += size
    if rng.random() < 0.35:
        others = np.flatnonzero(space.ordered)
        other = others[rng.integers(len(others))]
        spans = space.high - space.low
        if space.discrete[other] and space.discrete[column]:
            design[other] -= size * (other != column)
        else:
            design[other] -= size * spans[other] / spans[column] * rng.uniform(0, 2)


def _rearrange(coder: Coder, code: Array, i: int, rng: np.random.Generator) -> None:
    kind = rng.random()
    if isinstance(coder, PermutationCoder):
        j = (i + int(rng.integers(1, len(code)))) % len(code)
        span = slice(min(i, j), max(i, j) + 1)
        if kind < 0.7:
            code[i], code[j] = code[j], code[i]
        elif kind < 0.85:
            code[span] = np.roll(code[span], 1 if i > j else -1)
        else:
            code[span] = code[span][::-1].copy()
    elif isinstance(coder, SubsetCoder):
        others = np.flatnonzero(code != code[i])
        if kind < 0.4 and len(others):  # an exchange keeps the size
            code[others[rng.integers(len(others))]] = code[i]
        code[i] = 1 - code[i]
    else:
        count = int(coder.count)
        code[i] = (code[i] + rng.integers(1, count)) % count
