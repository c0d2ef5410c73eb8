"""Method II of Zhang et al.: learn the objective over the decision, case by case."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from desim.core.types import Array
from desim.optimize.space.sampling import distinct
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.nn.regressor import Regressor
from surrogate.policies.case_search import COLD, search, search_size
from surrogate.policies.experiment import Experiment, worst_for_failures
from surrogate.policies.local_search import centred
from surrogate.policies.stochastic_kriging import (
    NUGGET,
    StochasticKriging,
    parameters,
    trend_basis,
)

PILOT_SHARE = 0.15
MARGIN = 0.15  # of the range of the pilot's optima, added on each side
MAX_POINTS = 64
CASES_A_CONDITION = 250


def learn(
    experiment: Experiment, budget: int, device: str
) -> tuple[StochasticKriging, Array]:
    """Return the rule, and its design points."""
    conditions, space = experiment.split.conditions, experiment.split.decisions
    end = experiment.spent + budget
    points = _design_points(experiment, PILOT_SHARE * budget)
    left = end - experiment.spent
    count = left // (len(points) * experiment.least_runs)
    count = int(np.clip(count, 8, CASES_A_CONDITION * min(conditions.width + 1, 20)))
    n = experiment.runs_each(left, count * len(points))
    cases, _ = experiment.cases(count)
    values = experiment.run(cases, np.broadcast_to(points, (count, *points.shape)), n)
    values = worst_for_failures(values)
    used = ~np.isnan(values).all(axis=0)
    if not used.any():
        raise experiment.nothing_ran()
    features, points = centred(conditions, cases), points[used]
    means, noise = _fit_means(features, values[:, used], device)
    own = centred(space, points)
    box = np.array([own.max(axis=0) + own.min(axis=0), np.ptp(own, axis=0)]) / 2
    box[1] = np.maximum(box[1], 1e-9)
    settings = _fit_settings(
        features, means(features), (own - box[0]) / box[1], noise, device
    )
    return StochasticKriging(space, points, box, noise, means, settings), points


def _design_points(experiment: Experiment, budget: float) -> Array:
    """Decisions that fill the region in which a pilot's searches end."""
    space, rng = experiment.split.decisions, experiment.rng
    k = min(4 + 16 * space.width, MAX_POINTS)
    if experiment.listed and len(experiment.pool) <= k:
        return experiment.pool
    size = search_size(experiment, COLD)
    count = int(np.clip(np.sqrt(budget / size / experiment.least_runs), 4, 150))
    n = experiment.runs_each(budget, count * size)
    best = search(experiment, *experiment.cases(count), n, COLD)
    margin = MARGIN * np.ptp(best, axis=0) + 0.02 * (space.high - space.low)
    margin = np.where(space.discrete, np.ceil(margin), margin)
    low = np.maximum(best.min(axis=0) - margin, space.low)
    high = np.minimum(best.max(axis=0) + margin, space.high)
    even = space.draw(k, rng)
    # A Latin hypercube stops short of the faces, where an optimum may lie.
    share = (even - even.min(axis=0)) / np.maximum(np.ptp(even, axis=0), 1e-300)
    points = space.snap(np.where(space.ordered, low + share * (high - low), even))
    if experiment.split.check is not None or not space.ordered.all():
        points = np.vstack([points, best[: k // 2]])  # sure to be good and allowed
    return distinct(points)


def _fit_means(features: Array, values: Array, device: str) -> tuple[NumpyMLP, Array]:
    """A network for each point's value less its case's level, and the points' noise."""
    known = ~np.isnan(values)
    shares = known / np.maximum(known.sum(axis=1, keepdims=True), 1)
    values = np.nan_to_num(values)
    values = known * (values - (values * shares).sum(axis=1, keepdims=True))
    values /= np.sqrt(np.square(values).sum() / known.sum()) or 1.0
    network = Regressor(features.shape[1], (96, 96), values.shape[1]).to(device)
    inputs, targets, weights = map(network.tensor, (features, values, shares))

    def squared_errors(batch: Tensor) -> Tensor:
        error = network(inputs[batch]) - targets[batch]
        error = error - (error * weights[batch]).sum(dim=1, keepdim=True)
        return error.square() * (weights[batch] > 0)

    steps = int(np.clip(0.8 * len(features) * np.sqrt(features.shape[1]), 200, 10_000))
    network.train_for(steps, lambda batch: squared_errors(batch).mean(), len(inputs))
    with torch.no_grad():
        noise = (
            squared_errors(torch.arange(len(inputs))).sum(dim=0).cpu().double().numpy()
        )
    return network.to_numpy(), noise / known.sum(axis=0) + 1e-8


def _fit_settings(
    features: Array, means: Array, points: Array, noise: Array, device: str
) -> NumpyMLP:
    """Maximise the likelihood of each case's values: equation 12 of the paper."""
    width = points.shape[1]
    network = Regressor(features.shape[1], (32,), 4 * width + 3).to(device).double()
    for weights in (network.matrices[-1], network.direct.weight):
        torch.nn.init.zeros_(weights)
    inputs, targets, basis, variance, squares = map(
        network.tensor,
        (
            features,
            means,
            trend_basis(points),
            noise,
            np.square(points[:, None] - points[None]),
        ),
    )

    def loss(batch: Tensor) -> Tensor:
        trend, variances, decays, scale = parameters(
            network(inputs[batch]), width, torch.exp
        )
        exponents = -decays[:, None, None] * squares
        covariance = (exponents.exp() * variances[:, None, None, 1:]).sum(dim=3)
        covariance = covariance + variances[:, :1, None] * exponents.sum(dim=3).exp()
        diagonal = scale * variance + NUGGET * variances.sum(dim=1, keepdim=True)
        root = torch.linalg.cholesky(covariance + torch.diag_embed(diagonal))
        residuals = (targets[batch] - trend @ basis.T)[..., None]
        whitened = torch.linalg.solve_triangular(root, residuals, upper=False)
        spread = root.diagonal(dim1=1, dim2=2).log()
        return (whitened[..., 0].square() / 2 + spread).mean()

    examples = min(len(features), 2_400)
    network.train_for(min(2 * examples, 300), loss, examples, batch_size=8)
    return network.to_numpy()
