"""The traffic equations: the flow into each station of an open network."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desim.core.types import Array

_MOST_VISITS = (
    1e12  # for each arrival; more means a loop that is closed but for rounding
)


def solve_traffic(external: ArrayLike, routing: ArrayLike) -> Array:
    """Solve ``flow = external + flow @ routing``, for S stations.

    ``external``, of shape (S,), enters from outside: rates give rates, and shares give
    the visits of one customer. ``routing[i, j]`` is the share of those who leave ``i``
    that go to ``j``; a row adds up to more than 1 where a customer splits.

    A station that nobody reaches gets 0, even in a closed loop. If some who enter never
    leave, there is no solution, and every station that is reached gets infinity.

    >>> solve_traffic([1, 0], [[0, 1], [0.5, 0]])
    array([2., 2.])
    """
    entering = np.asarray(external, dtype=float)
    shares = np.asarray(routing, dtype=float).reshape(len(entering), len(entering))
    reached = _reached(entering > 0, shares > 0)
    system = np.eye(reached.sum()) - shares[np.ix_(reached, reached)].T
    try:
        solution = np.linalg.solve(system, entering[reached])
    except np.linalg.LinAlgError:
        return np.where(reached, np.inf, 0.0)
    total = entering.sum()
    if (solution < -1e-9 * total).any() or (solution > _MOST_VISITS * total).any():
        return np.where(reached, np.inf, 0.0)
    flow = np.zeros(len(entering))
    flow[reached] = solution.clip(0)
    return flow


def _reached(entered: NDArray[np.bool_], links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    reached, newest = entered.copy(), entered
    while (newest := links[newest].any(axis=0) & ~reached).any():
        reached |= newest
    return reached
