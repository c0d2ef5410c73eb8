"""The default way to learn a policy: one network for the differences within a case.

Decisions in one case share their random numbers, so most noise is a constant of the
case, and the loss leaves that constant free. Every run then informs every case, and
later rounds spend their runs near the decisions that the network thinks best.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from desim.core.types import Array
from surrogate.nn.regressor import Regressor
from surrogate.policies.experiment import Experiment, worst_for_failures
from surrogate.policies.local_search import (
    best_allowed,
    centred,
    improve,
    nearest_allowed,
    scatter,
)
from surrogate.policies.method_1 import imitate
from surrogate.policies.rules import ContrastNetwork, critic_inputs

ROUNDS = 4
CASES_A_VARIABLE = 100  # in a round, at the most
TOLERATED = 0.2  # the share of a poor decision's excess that is as good as noise


@dataclasses.dataclass
class _Round:
    inputs: Array  # (cases, k, features)
    values: Array  # (cases, k), less the least of the case; NaN if there is none
    noise: float = np.inf


def learn(
    experiment: Experiment, budget: int, device: str
) -> tuple[ContrastNetwork, Array]:
    """Return the rule, and its decisions for some cases."""
    split = experiment.split
    space, end = split.decisions, experiment.spent + budget
    k = min(4 + 2 * space.width, 16, max(len(experiment.pool), 2))
    count = budget // (ROUNDS * k * experiment.least_runs)
    count = int(np.clip(count, 8, CASES_A_VARIABLE * min(split.whole.width, 20)))
    n = experiment.runs_each(budget, ROUNDS * count * k)

    cases, starts = experiment.cases(count)
    decisions = nearest_allowed(
        space, experiment.spread(count, k), starts, split.allows(cases)
    )
    critic = _Critic(experiment, _simulate(experiment, cases, decisions, n), device)
    radius = 0.3
    for turn in range(1, ROUNDS):
        critic.train(0.4)
        cases, starts = experiment.cases(count)
        decisions, radius = _promising(experiment, critic, cases, starts, k, radius)
        # Repeated decisions are run once, which leaves more for the later rounds.
        n = experiment.runs_each(end - experiment.spent, (ROUNDS - turn) * count * k)
        critic.add(_simulate(experiment, cases, decisions, n))
    critic.train(1.0)

    cases, starts = experiment.cases(200 if experiment.listed else max(4 * count, 600))
    best = _optima(experiment, critic.rule, cases, starts, 25 + 3 * space.width)
    if experiment.listed:
        return critic.rule, best
    solutions = imitate(space, centred(split.conditions, cases), best, device)
    return dataclasses.replace(critic.rule, solutions=solutions), best


class _Critic:
    """A network whose ``unit * sinh(output)`` is the objective, up to a case's constant.

    The sinh lets it follow a steep rise, as at an overloaded queue, without losing the
    detail near the optimum.
    """

    def __init__(self, experiment: Experiment, first: _Round, device: str) -> None:
        self.rounds = [first]
        gaps = first.values[first.values > 0]
        self.unit = float(np.quantile(gaps, 0.4)) if len(gaps) else 1.0
        width = first.inputs.shape[2]
        self.network = Regressor(width, (32, 32) if width < 6 else (64, 64), 1).to(
            device
        )
        known = ~np.isnan(first.values)
        if not known.any():
            raise experiment.nothing_ran()
        inputs = self.network.tensor(first.inputs[known])
        rough = self.network.tensor(np.arcsinh(first.values[known] / self.unit))
        self.network.train_for(
            self._steps(0.3),
            lambda batch: (
                (self.network(inputs[batch])[:, 0] - rough[batch]).square().mean()
            ),
            len(inputs),
        )
        self.rule = ContrastNetwork(experiment.split.decisions, self.network.to_numpy())
        first.noise = self._noise(first)

    def add(self, new: _Round) -> None:
        new.noise = self._noise(new)
        self.rounds.append(new)

    def excess(self, outputs: Array) -> Array:
        """Predicted values less the least of their case, in units."""
        values = np.sinh(np.clip(outputs, -20, 20))
        return values - values.min(axis=1, keepdims=True)

    def train(self, effort: float) -> None:
        network = self.network
        values = np.vstack([each.values for each in self.rounds]) / self.unit
        inputs = network.tensor(np.vstack([each.inputs for each in self.rounds]))
        weights = np.vstack([self._weights(each) for each in self.rounds])
        totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        shares, targets = map(network.tensor, (weights / totals, np.nan_to_num(values)))
        emphasis = network.tensor(weights)

        def loss(batch: Tensor) -> Tensor:
            error = torch.sinh(network(inputs[batch])[..., 0].clamp(-20, 20))
            error = error - targets[batch]
            error = error - (error * shares[batch]).sum(dim=1, keepdim=True)
            return (emphasis[batch] * error.square()).mean()

        network.train_for(
            self._steps(effort), loss, len(inputs), batch_size=48, learning_rate=1e-2
        )
        self.rule = dataclasses.replace(self.rule, critic=network.to_numpy())
        for each in self.rounds:
            each.noise = self._noise(each)

    def _steps(self, effort: float) -> int:
        cases, _, width = self.rounds[0].inputs.shape
        return int(effort * np.clip(3 * cases * np.sqrt(width), 300, 8_000))

    def _predicted(self, data: _Round) -> Array:
        return self.excess(self.rule.critic(data.inputs)[..., 0])

    def _weights(self, data: _Round) -> Array:
        # By the prediction and not the observation: that would favour low outliers.
        variance = data.noise**2 + (TOLERATED * self._predicted(data)) ** 2
        return np.where(np.isnan(data.values), 0.0, 1 / variance)

    def _noise(self, data: _Round) -> float:
        """The typical error of a difference among the better decisions of a case."""
        predicted = self._predicted(data)
        error = data.values / self.unit - predicted
        ranked = np.take_along_axis(error, predicted.argsort(axis=1), axis=1)
        gaps = np.abs(np.diff(ranked[:, : max(2, error.shape[1] * 2 // 3)], axis=1))
        gaps = gaps[gaps > 0]
        return max(float(np.quantile(gaps, 0.75)), 1e-4) if len(gaps) else 1.0


def _simulate(experiment: Experiment, cases: Array, decisions: Array, n: int) -> _Round:
    split = experiment.split
    values = worst_for_failures(experiment.run(cases, decisions, n))
    repeats = (decisions[:, :, None] == decisions[:, None]).all(axis=3)
    values[np.tril(repeats, -1).any(axis=2)] = np.nan
    features = centred(split.conditions, cases)[:, None]
    return _Round(
        critic_inputs(features, centred(split.decisions, decisions)),
        values - np.fmin.reduce(values, axis=1, keepdims=True),
    )


def _optima(
    experiment: Experiment,
    rule: ContrastNetwork,
    cases: Array,
    starts: Array,
    steps: int,
) -> Array:
    """The critic's best allowed decision in each case."""
    space, allows = experiment.split.decisions, experiment.split.allows(cases)
    features = centred(experiment.split.conditions, cases)[:, None]
    count = len(experiment.pool) if experiment.listed else 32
    candidates = np.hstack([starts[:, None], experiment.spread(len(cases), count)])
    best, _ = best_allowed(candidates, rule.rank(features, candidates), allows)
    if experiment.listed:
        return best
    return improve(
        space,
        lambda decisions: rule.rank(features, decisions),
        best,
        allows,
        experiment.rng,
        steps=steps,
    )


def _promising(
    experiment: Experiment,
    critic: _Critic,
    cases: Array,
    starts: Array,
    k: int,
    radius: float,
) -> tuple[Array, float]:
    """Decisions around the critic's optima, and how far around.

    Closer ones say more about the optimum, until noise hides their differences.
    """
    space, allows = experiment.split.decisions, experiment.split.allows(cases)
    rule, rng = critic.rule, experiment.rng
    features = centred(experiment.split.conditions, cases)[:, None]
    best = _optima(experiment, rule, cases, starts, 10 + space.width)
    for tried in radius * np.array([0.35, 0.5, 0.7, 1.0]):
        near = scatter(space, best, tried, k, rng, sparse=space.width > 4)
        near[:, 0] = best
        if np.median(critic.excess(rule.rank(features, near))) > (
            0.3 * critic.rounds[-1].noise
        ):
            break
    # A short descent from elsewhere lets another local minimum be found.
    near[:, 1] = improve(
        space, lambda d: rule.rank(features, d), starts, allows, rng, steps=1
    )
    return nearest_allowed(space, near, best, allows), float(tried)
