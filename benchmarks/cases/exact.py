"""Exact answers for activity networks with exponential durations.

The set of finished activities is a Markov chain, so no simulation is needed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from desim.models import ActivityNetwork


def _moves(network: ActivityNetwork) -> Callable[[int], list[tuple[int, float]]]:
    """For a set of finished activities, as bits: the next sets and their rates."""
    needs = [0] * len(network.means)
    for before, after in network.edges:
        needs[after] |= 1 << before
    tasks = [(1 << i, needs[i], 1 / mean) for i, mean in enumerate(network.means)]
    return lambda done: [
        (done | bit, rate)
        for bit, need, rate in tasks
        if not done & bit and done & need == need
    ]


def exact_moments(network: ActivityNetwork) -> tuple[float, float]:
    """The mean and variance of the makespan."""
    moves = _moves(network)

    @functools.cache
    def remaining(done: int) -> tuple[float, float]:
        options = [(rate, *remaining(after)) for after, rate in moves(done)]
        if not options:
            return 0.0, 0.0
        total = sum(rate for rate, _, _ in options)
        first = (1 + sum(rate * one for rate, one, _ in options)) / total
        return first, (2 * first + sum(rate * two for rate, _, two in options)) / total

    mean, square = remaining(0)
    return mean, square - mean**2


def exact_mean(network: ActivityNetwork) -> float:
    """The mean makespan."""
    return exact_moments(network)[0]


def exact_cdf(network: ActivityNetwork, time: float) -> float:
    """P(makespan < time), for networks of up to about ten activities."""
    moves, states, position, rates = _moves(network), [0], {0: 0}, []
    for done in states:
        for after, rate in moves(done):
            if after not in position:
                position[after] = len(states)
                states.append(after)
            rates.append((position[done], position[after], rate))
    generator = np.zeros((len(states), len(states)))
    for i, j, rate in rates:
        generator[i, j] += rate
        generator[i, i] -= rate
    return float(expm(generator * time)[0, -1])
