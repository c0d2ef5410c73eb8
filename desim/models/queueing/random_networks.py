"""Random networks, for training surrogates and for tests."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from desim.core.errors import whole_number
from desim.core.traffic import solve_traffic
from desim.inputs import distributions as d
from desim.models.queueing.parts import Station


def random_fields(
    rng: np.random.Generator,
    stations: int | tuple[int, int],
    load: float | tuple[float, float],
) -> dict[str, Any]:
    """The fields of a network that one customer enters in a unit of time."""
    fewest, most = (whole_number("stations", n, least=1) for n in _range(stations))
    lightest, heaviest = (d.amount("load", x, positive=True) for x in _range(load))
    size, top = int(rng.integers(fewest, most + 1)), rng.uniform(lightest, heaviest)
    routing = _random_routing(rng, size)
    entering = np.eye(size)[0]
    if size > 2 and rng.random() < 0.3:
        entering[0] = rng.uniform(0.4, 0.9)
        entering[rng.integers(1, size)] = 1 - entering[0]
    flow = solve_traffic(entering, routing)
    loads = top * rng.uniform(0.35, 1, size)
    loads[rng.integers(size)] = top
    servers = rng.choice([1, 1, 1, 2, 2, 3, 4], size)
    names, means = [f"s{i}" for i in range(size)], loads * servers / flow
    return {
        "stations": {
            name: Station(_random_duration(rng, mean), servers=count)
            for name, mean, count in zip(names, means, servers, strict=True)
        },
        "arrivals": {
            names[i]: d.Exponential(mean=1 / entering[i]) for i in entering.nonzero()[0]
        },
        "routing": {
            name: {names[j]: row[j] for j in row.nonzero()[0]}
            for name, row in zip(names, routing, strict=True)
            if row.any()
        },
        "warm_up": 1_000,
    }


def _range(given: Any) -> tuple[Any, Any]:
    low, high = given if np.ndim(given) else (given, given)
    if low > high:
        raise ValueError(f"the range {given} is empty; put the lower end first")
    return low, high


def _random_routing(rng: np.random.Generator, size: int) -> Any:
    """Forward routes that reach every station, with some early exits and loops."""
    weights = np.zeros((size, size))
    for j in range(1, size):
        weights[rng.integers(max(j - 3, 0), j), j] = rng.uniform(0.5, 1.5)
    for i in range(size - 1):
        if rng.random() < (0.3 if weights[i].any() else 0.8):
            weights[i, rng.integers(i + 1, size)] = rng.uniform(0.5, 1.5)
    routing = weights / weights.sum(axis=1, keepdims=True).clip(1e-9)
    for i in range(size):
        if rng.random() < 0.25:
            routing[i] *= rng.uniform(0.6, 0.95)
        if rng.random() < 0.15:
            back = rng.uniform(0.05, 0.3)
            routing[i] *= 1 - back
            routing[i, rng.integers(i + 1)] = back
    return routing


def _random_duration(rng: np.random.Generator, mean: float) -> d.Distribution:
    family, spread = rng.random(), rng.uniform(0.25, 1.5)
    if family < 0.4:
        return d.Lognormal(mean=mean, sd=mean * spread)
    if family < 0.75:
        return d.Gamma(mean=mean, sd=mean * spread)
    half = mean * min(spread / math.sqrt(2), 1.0)
    if family < 0.85:
        return d.Uniform(low=mean - half, high=mean + half)
    if family < 0.95:
        return d.Triangular(
            low=mean - half, mode=mean - half / 2, high=mean + 1.5 * half
        )
    return d.Constant(mean)
