"""Fitting the network: its linear part by regression, and then the rest in torch."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from surrogate.standin.inputs import Column, TrainingOptions
from surrogate.standin.replay.itineraries.recorded import Itinerary, OutputLayout
from surrogate.standin.replay.learning.weights import ReplayWeights

Amounts = dict[int, tuple[NDArray[np.int64], Array]]  # by output: passages, amounts

_STATE = ("crowd", "clock")
RIDGE = 0.01  # keeps a route that a design never takes from an infinite weight


def fit_network(
    itineraries: Sequence[Itinerary],
    layout: OutputLayout,
    amounts: Amounts,
    columns: Sequence[Column],
    matter: dict[int, list[int]],
    options: TrainingOptions,
) -> tuple[ReplayWeights, Array | None]:
    """The weights, and each passage's outputs unless all are the same."""
    # A factor cannot explain amounts of either sign; those follow the nearest designs.
    matter = {
        o: c for o, c in matter.items() if o not in amounts or amounts[o][1].min() >= 0
    }
    # Nor can it explain zeros that come with some crowds: it would grow without bound.
    for output in (o for o in matter if o in amounts and not amounts[o][1].all()):
        matter[output] = [i for i in matter[output] if columns[i].source not in _STATE]
    columns, matter = _with_odds(columns, matter, layout)
    used = sorted({index for found in matter.values() for index in found})
    linear = np.zeros((len(used) + 1, layout.size))
    taken = np.bincount(layout.routes[layout.routes >= 0])
    linear[-1, : layout.one] = np.log(taken)
    if not used:
        return ReplayWeights.of([], np.zeros((0, 1)), linear), None

    from surrogate.standin.replay.learning.network import TrainingData, train

    scaled = np.column_stack([columns[index].scaled for index in used])
    ones = np.ones((len(scaled), 1))
    allowed = np.zeros((len(used), layout.size), bool)
    totals, counts = np.zeros((2, len(scaled), layout.size), np.float32)
    for itinerary, route in zip(itineraries, layout.routes.tolist(), strict=True):
        totals[itinerary.index, route] += route >= 0
    for output, found in matter.items():
        allowed[[used.index(index) for index in found], output] = True
        if found and output in amounts:
            rows, values = amounts[output]
            totals[:, output] = np.bincount(rows, values, len(scaled))
            counts[:, output] = np.bincount(rows, minlength=len(scaled))
            terms = np.append(allowed[:, output], True)
            design = np.hstack([scaled, ones])[rows][:, terms]
            linear[terms, output] = _log_linear(design, values)
    for low, high in itertools.pairwise(layout.starts):
        if low < high and allowed[:, low].any():
            terms = np.append(allowed[:, low], True)
            own = totals[:, low:high].any(axis=1)
            design = np.hstack([scaled, ones])[own][:, terms]
            linear[terms, low:high] = _logistic(design, totals[own, low:high])
    data = TrainingData(scaled, totals, counts, allowed, layout.starts)
    hidden, last = train(data, linear, **vars(options))
    units = np.hstack([scaled, ones]) @ hidden.T
    logs = np.hstack([units / np.sqrt(1 + units**2), scaled, ones]) @ last
    weights = ReplayWeights.of([columns[index] for index in used], hidden, last)
    return weights, np.exp(logs.clip(-300, 300))


def _with_odds(
    columns: Sequence[Column], matter: dict[int, list[int]], layout: OutputLayout
) -> tuple[list[Column], dict[int, list[int]]]:
    """Give routes the log odds of a probability too, in which they are linear."""
    every, twins = list(columns), {}
    for index, column in enumerate(columns):
        given = column.source in ("parameter", "trait") and column.level is None
        if given and column.low >= 0 and column.high <= 1:
            twins[index] = len(every)
            every.append(dataclasses.replace(column, odds=True))
    return every, {
        output: found + [twins[i] for i in found if i in twins and output < layout.one]
        for output, found in matter.items()
    }


def _logistic(design: Array, taken: NDArray[Any]) -> Array:
    """Coefficients for the log weights of routes: multinomial regression."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    design, groups = np.unique(design, axis=0, return_inverse=True)
    counts = np.zeros((len(design), taken.shape[1]))
    np.add.at(counts, groups.ravel(), taken)
    start = np.zeros((design.shape[1], taken.shape[1]))
    start[-1] = np.log(counts.sum(axis=0))

    def loss(flat: Array) -> tuple[float, Array]:
        change = flat.reshape(start.shape)
        logs = log_softmax(design @ (start + change), axis=1)
        slope = design.T @ (np.exp(logs) * counts.sum(axis=1, keepdims=True) - counts)
        total = RIDGE * np.sum(change**2) - np.sum(counts * logs)
        return float(total), (slope + 2 * RIDGE * change).ravel()

    found = minimize(
        loss, 0 * start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 150}
    )
    return np.asarray(start + found.x.reshape(start.shape))


def _log_linear(design: Array, values: Array) -> Array:
    """Coefficients for the logarithm of the mean: gamma regression, by scoring."""
    inverse = np.linalg.pinv(design)
    start = np.log(values if values.min() > 0 else np.full_like(values, values.mean()))
    coefficients = inverse @ start
    for _ in range(30):
        change = inverse @ (values * np.exp(-design @ coefficients) - 1)
        coefficients += change / max(1, np.abs(change).max())
    return np.asarray(coefficients)
