"""Experimental designs: which models to run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from desim.core.dotted import merge_arguments
from desim.core.errors import unknown_name, whole_number
from desim.core.model import Model
from desim.core.streams import resolve_seed
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.space import Space, coded

MAX_DESIGNS = 1_000_000


def factorial(
    base: Model | Callable[..., Model] | Space,
    levels: Mapping[str, Iterable[Any]] | None = None,
    /,
    **more: Iterable[Any],
) -> list[Model]:
    """A model for every combination of the levels; the last factor changes fastest.

    ``base`` is a model, a callable that makes one, or a ``Space``. A space's variables
    that are given no levels take both ends of their range, or all their options, and
    its ``where`` rules combinations out.

    >>> class Shop(Model):
    ...     tills: int = 1
    ...     hours: int = 8
    >>> factorial(Shop(), tills=[1, 2], hours=[8, 12])[:2]
    [Shop(tills=1, hours=8), Shop(tills=1, hours=12)]
    """
    factors = {k: _levels(k, v) for k, v in merge_arguments(levels, more).items()}
    source: Any = base
    build = source.replace if isinstance(base, Model) else lambda p: source(**p)
    where = None
    if isinstance(base, Space):
        coders = coded(source).coders
        for name in factors.keys() - coders.keys():
            raise unknown_name("variable", name, coders)
        factors = {k: factors.get(k) or _corners(k, c) for k, c in coders.items()}
        build, where = source.build, source.where
    if not factors:
        raise ValueError("there are no factors; give some levels, like doctors=[1, 2]")
    if (count := math.prod(map(len, factors.values()))) > MAX_DESIGNS:
        raise ValueError(
            f"the levels make {count:,} combinations, more than {MAX_DESIGNS:,}; use "
            "latin_hypercube"
        )
    rows = itertools.product(*factors.values())
    chosen = (dict(zip(factors, row, strict=True)) for row in rows)
    models = [build(params) for params in chosen if where is None or where(params)]
    if not models:
        raise ValueError("no combination of the levels meets `where`; pass others")
    return models


def latin_hypercube(space: Space, n: int, *, seed: int | None = None) -> list[Model]:
    """``n`` models such that each variable falls once in each of ``n`` equal strata."""
    from scipy.stats import qmc

    box = coded_box(space, "a Latin hypercube")
    rng = np.random.default_rng(resolve_seed(seed))
    unit = qmc.LatinHypercube(box.width, rng=rng).random(_count(n))
    return [box.model(design) for design in box.from_unit(unit)]


def sobol(space: Space, n: int, *, seed: int | None = None) -> list[Model]:
    """The first ``n`` models of a scrambled Sobol sequence that ``where`` allows.

    They are most even when ``n`` is a power of 2. A larger ``n`` keeps the first ones.
    """
    whole, n, seed = coded(space), _count(n), resolve_seed(seed)
    size = n
    while size <= 2 * MAX_DESIGNS and size <= 4096 * n:
        designs = whole.from_unit(sobol_points(whole.width, size, seed))
        allowed = designs[whole.allows(designs)]
        if len(allowed) >= n:
            return [whole.model(design) for design in allowed[:n]]
        size *= 4
    raise ValueError("`where` rules out nearly all of the space; narrow the ranges")


def sobol_points(width: int, n: int, seed: int) -> Array:
    """``n`` points of the unit cube, of shape (n, width)."""
    from scipy.stats import qmc

    engine = qmc.Sobol(width, rng=np.random.default_rng(seed))
    return engine.random_base2((n - 1).bit_length())[:n]


def coded_box(space: Space, purpose: str) -> CodedSpace:
    """A space as rows of numbers; refused if its variables cannot vary independently."""
    box = coded(space)
    if box.where is not None:
        raise ValueError(
            f"{purpose} needs variables that vary freely, but this space has `where`; "
            "choose ranges that need none, or use sobol() for a design"
        )
    return box


def _count(n: int) -> int:
    if whole_number("n", n, least=1) > MAX_DESIGNS:
        raise ValueError(f"n is {n:,}; a design has at most {MAX_DESIGNS:,} models")
    return int(n)


def _levels(name: str, levels: Any) -> list[Any]:
    listed = list(levels) if np.iterable(levels) and not isinstance(levels, str) else []
    if not listed:
        raise ValueError(f"{name} is {levels!r}; pass a list of its levels")
    return listed


def _corners(name: str, coder: Any) -> list[Any]:
    if hasattr(coder, "options"):
        return list(coder.options)
    if not coder.ordered:
        raise ValueError(f"{name} has no natural levels; pass them, as {name}=[...]")
    return [coder.decode(code) for code in np.unique(coder.limits, axis=0)]
