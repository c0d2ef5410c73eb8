"""Method I of Zhang et al.: search in many cases, and learn the decisions found."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from surrogate.nn.regressor import Regressor
from surrogate.policies.case_search import COLD, WARM, search, search_size
from surrogate.policies.experiment import Experiment
from surrogate.policies.local_search import centred, nearest_allowed
from surrogate.policies.rules import SolutionNetwork

CASES_A_CONDITION = 500
COLD_SHARE = 0.12  # of the cases, which are searched before there is any network


def learn(
    experiment: Experiment, budget: int, device: str
) -> tuple[SolutionNetwork, Array]:
    """Return the rule, and the best decisions of the cases that were searched."""
    conditions, space = experiment.split.conditions, experiment.split.decisions
    cold, warm = search_size(experiment, COLD), search_size(experiment, WARM)
    scenarios = budget / (COLD_SHARE * cold + (1 - COLD_SHARE) * warm)
    # A search on few runs finds a biased optimum, so runs grow with the cases.
    count = (
        math.sqrt(2 * scenarios * conditions.width) if experiment.noisy else math.inf
    )
    count = min(count, scenarios / experiment.least_runs - 20)
    count = int(np.clip(count, 12, CASES_A_CONDITION * min(conditions.width, 20)))
    first = max(8, int(COLD_SHARE * count))
    n = experiment.runs_each(budget, first * cold + (count - first) * warm)

    cases, starts = experiment.cases(count)
    features = centred(conditions, cases)
    best = search(experiment, cases[:first], starts[:first], n, COLD)
    early = imitate(space, features[:first], best, device, effort=0.4)
    guesses = np.array([early.propose(row)[0] for row in features])
    error = (guesses[:first] - best)[:, space.ordered]
    error /= (space.high - space.low)[space.ordered]
    radius = 4 * math.sqrt(np.square(error).sum() / max(error.size, 1)) + 1 / first
    allows = experiment.split.allows(cases[first:])
    starts = nearest_allowed(space, guesses[first:, None], starts[first:], allows)[:, 0]
    later = search(
        experiment, cases[first:], starts, n, WARM, radius=np.clip(radius, 0.015, 0.25)
    )
    best = np.vstack([best, later])
    return imitate(space, features, best, device), best


def imitate(
    space: CodedSpace,
    features: Array,
    decisions: Array,
    device: str,
    *,
    effort: float = 1.0,
) -> SolutionNetwork:
    """Fit a network from the features of cases to their decisions."""
    labels = centred(space, decisions)
    shift, scale = labels.mean(axis=0), np.maximum(labels.std(axis=0), 1e-3)
    network = Regressor(features.shape[1], (48, 48), labels.shape[1]).to(device)
    inputs, targets = network.tensor(features), network.tensor((labels - shift) / scale)
    edge = network.tensor(np.sign(labels) * (np.abs(labels) == 1))

    def loss(batch: Tensor) -> Tensor:
        error = network(inputs[batch]) - targets[batch]
        # Decisions are clipped, so to overshoot an optimum on a bound is no error.
        error = torch.where(error * edge[batch] > 0, 0.0, error)
        # Large errors count less, to keep jumps sharp and to ignore failed searches.
        return (error.square() + 0.05**2).sqrt().mean()

    steps = np.clip(len(features) * math.sqrt(features.shape[1]) / 3, 100, 8_000)
    network.train_for(max(int(effort * steps), 100), loss, len(features))
    return SolutionNetwork(space, network.to_numpy().rescaled(scale, shift))
