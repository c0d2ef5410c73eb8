"""Shapley values of a game that is costly to score."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array

Game = Callable[[NDArray[np.int64], NDArray[np.bool_]], Array]


def shapley(
    game: Game, players: int, baselines: int, evaluations: int, rng: np.random.Generator
) -> tuple[Array, Array, float, float]:
    """The values, their standard errors, and the scores with no player and with all.

    ``game(which, joined)`` scores rows: a baseline, and the players that have joined.
    The values are exact if ``evaluations`` allows, and else from random orders. Either
    way they add up to the difference between the two scores.
    """
    if baselines * 2**players <= evaluations:
        return _exact(game, players, baselines)
    pairs = baselines * max(2, evaluations // (2 * baselines * (players + 1)))
    forward = rng.permuted(np.tile(np.arange(players), (pairs, 1)), axis=1)
    # Each order, and its reverse.
    places = np.stack([forward, players - 1 - forward], axis=1)
    joined = places[:, :, None, :] < np.arange(players + 1)[:, None]
    which = np.repeat(np.arange(pairs) % baselines, 2 * (players + 1))
    scores = game(which, joined.reshape(-1, players)).reshape(pairs, 2, players + 1)
    gains = np.take_along_axis(np.diff(scores, axis=2), places, axis=2).mean(axis=1)
    within = gains.reshape(-1, baselines, players).var(axis=0, ddof=1).mean(axis=0)
    ends = scores.mean(axis=(0, 1))
    return gains.mean(axis=0), np.sqrt(within / pairs), float(ends[0]), float(ends[-1])


def _exact(
    game: Game, players: int, baselines: int
) -> tuple[Array, Array, float, float]:
    joined = np.array(list(itertools.product([False, True], repeat=players)))
    which = np.repeat(np.arange(baselines), len(joined))
    scores = game(which, np.tile(joined, (baselines, 1)))
    scores = scores.reshape(baselines, -1).mean(axis=0)
    weights = np.array(
        [1 / (players * math.comb(players - 1, k)) for k in range(players)]
    )
    sizes = joined.sum(axis=1)
    values = [weights[sizes[~has]] @ (scores[has] - scores[~has]) for has in joined.T]
    return np.array(values), np.zeros(players), float(scores[0]), float(scores[-1])
