"""Refine the real variables of a design, when scores are smooth and repeatable."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from desim.core.types import Array
from desim.optimize.problem.objective import Scores
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.moves import pull_back

NUDGE = 1e-3  # of the box; wide enough for a network in single precision


def polish(
    space: CodedSpace,
    score: Callable[[Array], Scores],
    design: Array,
    *,
    box: tuple[Array, Array] | None = None,
    iterations: int = 30,
) -> Array:
    """A design after sequential quadratic programming on its real variables."""
    low, high = box or (space.low, space.high)
    real = space.continuous & (low < high)
    if not real.any():
        return design
    origin, span, d = low[real], (high - low)[real], int(real.sum())

    def placed(units: Array) -> Array:
        designs = np.repeat(design[None], len(units), axis=0)
        designs[:, real] = origin + span * np.clip(units, 0, 1)
        return pull_back(space, np.broadcast_to(design, designs.shape), designs)

    def table(units: Array) -> Array:
        scores = score(placed(units))
        both = np.column_stack([scores.value, scores.slack])
        if not np.isfinite(both).all():
            raise FloatingPointError
        return both

    @functools.lru_cache(maxsize=1)
    def levels(point: bytes) -> Array:
        return table(np.frombuffer(point)[None])[0]

    @functools.lru_cache(maxsize=1)
    def slopes(point: bytes) -> Array:
        unit = np.frombuffer(point)
        steps = np.where(unit > 0.5, -NUDGE, NUDGE)
        return ((table(unit + np.diag(steps)) - levels(point)) / steps[:, None]).T

    begin = np.clip((design[real] - origin) / span, 0, 1)
    try:
        size = np.linalg.norm(slopes(begin.tobytes())[0]) * 3 or 1.0
        limits = {
            "type": "ineq",
            "fun": lambda u: levels(u.tobytes())[1:] - 1e-5,
            "jac": lambda u: slopes(u.tobytes())[1:],
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of steps past a bound
            found = optimize.minimize(
                lambda u: levels(u.tobytes())[0] / size,
                begin,
                jac=lambda u: slopes(u.tobytes())[0] / size,
                method="SLSQP",
                bounds=[(0, 1)] * d,
                constraints=[limits] * (len(levels(begin.tobytes())) > 1),
                options={"maxiter": iterations, "ftol": 1e-6},
            ).x
    except FloatingPointError:  # a design failed, so there is no slope to follow
        return design
    both = np.vstack([design, placed(np.nan_to_num(found)[None])])
    return both[score(both).order()[0]]
