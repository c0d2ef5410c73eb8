"""Experimental designs: which models to run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from desim.core.dotted import merge_arguments
from desim.core.errors import unknown_name, whole_number
from desim.core.intervals import Array
from desim.core.model import Model
from desim.core.streams import resolve_seed

MAX_DESIGNS = 1_000_000

Space = Any  # a desim.Space; analysis does not import optimize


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
    build: Any = base.replace if isinstance(base, Model) else lambda p: base(**p)
    where = None
    if _is_space(base):
        space: Any = base
        for name in factors.keys() - space.variables.keys():
            raise unknown_name("variable", name, space.variables)
        factors = {
            name: factors.get(name) or _corners(name, variable)
            for name, variable in space.variables.items()
        }
        build, where = space.build, space.where
    if not factors:
        raise ValueError("there are no factors; give some levels, like doctors=[1, 2]")
    if (count := math.prod(map(len, factors.values()))) > MAX_DESIGNS:
        raise ValueError(
            f"the levels make {count:,} combinations, more than {MAX_DESIGNS:,}; use "
            "latin_hypercube"
        )
    rows = itertools.product(*factors.values())
    chosen = (dict(zip(factors, row, strict=True)) for row in rows)
    return [build(params) for params in chosen if where is None or where(params)]


def latin_hypercube(space: Space, n: int, *, seed: int | None = None) -> list[Model]:
    """``n`` models such that each variable falls once in each of ``n`` equal strata."""
    from scipy.stats import qmc

    check_box(space, "a Latin hypercube")
    rng = np.random.default_rng(resolve_seed(seed))
    unit = qmc.LatinHypercube(space.width, rng=rng).random(_count(n))
    return [space.model(design) for design in designs_at(space, unit)]


def sobol(space: Space, n: int, *, seed: int | None = None) -> list[Model]:
    """The first ``n`` models of a scrambled Sobol sequence that ``where`` allows.

    They are most even when ``n`` is a power of 2. A larger ``n`` keeps the first ones.
    """
    _check_space(space)
    n, seed = _count(n), resolve_seed(seed)
    size = n
    while size <= 2 * MAX_DESIGNS and size <= 4096 * n:
        designs = designs_at(space, sobol_points(space.width, size, seed))
        allowed = designs[space.allows(designs)]
        if len(allowed) >= n:
            return [space.model(design) for design in allowed[:n]]
        size *= 4
    raise ValueError("`where` rules out nearly all of the space; narrow the ranges")


def sobol_points(width: int, n: int, seed: int) -> Array:
    """``n`` points of the unit cube, of shape (n, width)."""
    from scipy.stats import qmc

    engine = qmc.Sobol(width, rng=np.random.default_rng(seed))
    return engine.random_base2((n - 1).bit_length())[:n]


def designs_at(space: Space, unit: Array) -> Array:
    """The designs at points of the unit cube."""
    parts = (v.from_unit(unit[:, space.columns[k]]) for k, v in space.variables.items())
    return np.hstack(list(parts))


def check_box(space: Space, purpose: str) -> None:
    """Refuse a space whose variables cannot vary independently."""
    _check_space(space)
    if space.where is not None:
        raise ValueError(
            f"{purpose} needs variables that vary freely, but this space has `where`; "
            "choose ranges that need none, or use sobol() for a design"
        )


def _is_space(space: Any) -> bool:
    return not isinstance(space, Model | type) and hasattr(space, "variables")


def _check_space(space: Any) -> None:
    if not _is_space(space):
        raise TypeError(f"expected a desim.Space, not {space!r:.80}")


def _count(n: int) -> int:
    if whole_number("n", n, least=1) > MAX_DESIGNS:
        raise ValueError(f"n is {n:,}; a design has at most {MAX_DESIGNS:,} models")
    return int(n)


def _levels(name: str, levels: Any) -> list[Any]:
    listed = list(levels) if np.iterable(levels) and not isinstance(levels, str) else []
    if not listed:
        raise ValueError(f"{name} is {levels!r}; pass a list of its levels")
    return listed


def _corners(name: str, variable: Any) -> list[Any]:
    if hasattr(variable, "options"):
        return list(variable.options)
    if not hasattr(variable, "low"):
        raise ValueError(f"{name} has no natural levels; pass them, as {name}=[...]")
    return [variable.value(code) for code in np.unique(variable.limits, axis=0)]
