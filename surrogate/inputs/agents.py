"""Agents whose decisions are learned: from their results, or from observed choices."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator
from scipy.special import softmax
from torch import Tensor, nn

from desim.core.errors import warn
from desim.core.report import Report
from surrogate.inputs import situations as seeing
from surrogate.inputs.learned import LearnedInput, check_generator
from surrogate.inputs.observations import LEAST_ROWS, MAX_CLASSES, Scale, numbers
from surrogate.sequences.compiled import Array
from surrogate.storage import Arrays
from surrogate.training import Training, seeded_torch
from surrogate.trust.domain import ExtrapolationWarning

_WIDTH, _BATCH, _UPDATES = 32, 256, 1500
_MARGIN = 0.5  # of a feature's range; a queue often passes its record by a little
_LAYERS = ("first", "second", "last")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Agent(LearnedInput):
    """A decision rule: call it with a situation, and it returns an action.

    It serves as a routing rule, whose actions are stations, or as a balking rule,
    whose actions are True and False. Situations are those that a queueing network
    hands to its rules, or mappings, or rows of a table.

    Attributes:
        actions: What it can do.
        features: What it looks at.
        shares: How often it takes each action in the situations that it learned from.
        report: How it does on decisions that were held out.

    >>> rng = np.random.default_rng(0)
    >>> queue, joins = rng.integers(0, 10, 400), rng.random(400) < 0.5
    >>> gain = np.where(joins, 5 - queue, 0)
    >>> agent = Agent.fit({"queue": queue}, joins, gain, maximize=True, seed=0)
    >>> agent({"queue": 1}), agent({"queue": 8})
    (True, False)
    """

    actions: tuple[Any, ...]
    features: tuple[str, ...]
    shares: dict[Any, float]
    report: Report
    _aim: str  # "minimize", "maximize" or "imitate"
    _scale: Scale
    _layers: Arrays  # (inputs, outputs) matrices, with the bias as a last row

    @staticmethod
    def explore(
        build: Callable[[Any], Any],
        actions: Sequence[Any],
        *,
        n: int = 1,
        seed: int | None = None,
    ) -> seeing.Experience:
        """Decide at random in ``n`` runs of the queueing network ``build(rule)``."""
        return seeing.explore(build, actions, n, seed)

    @classmethod
    def fit(
        cls,
        situations: Any,
        actions: Any,
        results: Any,
        *,
        maximize: bool = False,
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> Agent:
        """Learn each action's mean result, and then take the best (Jäger 2019).

        The actions should have been taken at random. The best result is the least,
        unless ``maximize`` is set.
        """
        aim = "maximize" if maximize else "minimize"
        results = numbers(results, "results")
        return cls._learn(situations, actions, results, aim, seed, epochs, device)

    @classmethod
    def imitate(
        cls,
        situations: Any,
        actions: Any,
        *,
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> Agent:
        """Learn how likely each observed choice is, and then choose as often."""
        return cls._learn(situations, actions, None, "imitate", seed, epochs, device)

    def __call__(self, situation: Any, rng: Generator | None = None) -> Any:
        """Decide. An imitator draws from ``rng``, or else from the situation's own."""
        weights = self._weights(self._outputs(situation))
        if self._aim != "imitate":
            return self.actions[weights.argmax()]
        source: Any = getattr(situation, "rng", None) if rng is None else rng
        check_generator(source)
        return self.actions[
            weights.cumsum()[:-1].searchsorted(source.random(), "right")
        ]

    def predict(self, situation: Any) -> dict[Any, float]:
        """Each action's mean result; for an imitator, its probability."""
        outputs = self._outputs(situation)
        found = self._weights(outputs) if self._aim == "imitate" else outputs
        return dict(zip(self.actions, found.tolist(), strict=True))

    @functools.cached_property
    def _limits(self) -> tuple[Array, Array]:
        low, high = np.array(self._scale.low), np.array(self._scale.high)
        return low - _MARGIN * (high - low), high + _MARGIN * (high - low)

    @functools.cached_property
    def _categories(self) -> list[str]:
        return sorted({name.partition("=")[0] for name in self.features if "=" in name})

    def _outputs(self, situation: Any) -> Array:
        row = seeing.observe(situation)
        x = np.array(seeing.vector(row, self.features))
        outside = (x < self._limits[0]) | (x > self._limits[1])
        strange = [self.features[j] for j in np.flatnonzero(outside)]
        for category in self._categories:
            value = seeing.category(row, category)
            strange += [] if value in self.features else [value]
        if strange:
            warn(
                f"{strange[0]} is far from anything that the agent learned from, so "
                "its decision may be poor",
                ExtrapolationWarning,
            )
        return self._forward(self._scale.standardize(x))

    def _forward(self, x: Array) -> Array:
        for name in _LAYERS:
            x = x @ self._layers[name][:-1] + self._layers[name][-1]
            x = x if name == "last" else np.maximum(x, 0)
        return x

    def _weights(self, outputs: Array) -> Array:
        """The probability of each action, along the last axis."""
        if self._aim == "imitate":
            return softmax(outputs, axis=-1)
        best = outputs.argmax(-1) if self._aim == "maximize" else outputs.argmin(-1)
        return np.equal.outer(best, np.arange(len(self.actions))).astype(float)

    @classmethod
    def _learn(
        cls,
        situations: Any,
        actions: Any,
        results: Array | None,
        aim: str,
        seed: int | None,
        epochs: int | None,
        device: str,
    ) -> Agent:
        names, table = seeing.tabulate(situations)
        options, taken = _coded(actions)
        if len(taken) != len(table) or (
            results is not None and results.shape != taken.shape
        ):
            raise ValueError(
                f"there are {len(table)} situations; pass one action, and one result, "
                "for each"
            )
        if not names:
            raise ValueError(
                "the situations are all alike, so there is nothing to learn"
            )
        scale = Scale.of(table)
        x = scale.standardize(table)
        with seeded_torch(seed):
            held = torch.randperm(len(x)).numpy() < len(x) // 5
            layers = _train(x, taken, results, held, epochs, device)
        agent = cls(options, tuple(names), {}, Report("", []), aim, scale, layers)
        weights = agent._weights(agent._forward(x))
        shares = dict(
            zip(options, (weights / weights.sum()).sum(0).tolist(), strict=True)
        )
        report = _report(options, weights, taken, results, held)
        return dataclasses.replace(agent, shares=shares, report=report)

    def __repr__(self) -> str:
        return f"<Agent that chooses among {', '.join(map(repr, self.actions))}>"

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "actions": self.actions,
            "features": self.features,
            "shares": list(self.shares.values()),
            "report": self.report.to_dict(),
            "aim": self._aim,
            "scale": dataclasses.asdict(self._scale),
        }
        return settings, self._layers

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        return cls(
            tuple(settings["actions"]),
            tuple(settings["features"]),
            dict(zip(settings["actions"], settings["shares"], strict=True)),
            Report(**settings["report"]),
            settings["aim"],
            Scale(**settings["scale"]),
            {name: arrays[name] for name in _LAYERS},
        )


def _coded(actions: Any) -> tuple[tuple[Any, ...], Array]:
    """The distinct actions, and the position among them of each one taken."""
    taken = [a.item() if isinstance(a, np.generic) else a for a in actions]
    for action in taken:
        if not isinstance(action, str | int | float | None) or action != action:
            raise ValueError(
                f"an action is {action!r}; pass text, numbers, True, False or None"
            )
    options = sorted(set(taken), key=repr)
    if len(taken) < LEAST_ROWS or not 2 <= len(options) <= MAX_CLASSES:
        raise ValueError(
            f"there are {len(taken)} decisions among {len(options)} actions; an agent "
            f"needs at least {LEAST_ROWS}, among 2 to {MAX_CLASSES}"
        )
    position = {action: i for i, action in enumerate(options)}
    return tuple(options), np.array([position[action] for action in taken])


def _train(
    x: Array,
    taken: Array,
    results: Array | None,
    held: Array,
    epochs: int | None,
    device: str,
) -> Arrays:
    """A network with an output for each action: its mean result, or its logit."""
    y = np.zeros(len(x)) if results is None else results
    centre, spread = y.mean(), y.std() or 1.0
    inputs, chosen = torch.tensor(x, device=device), torch.tensor(taken, device=device)
    targets = torch.tensor((y - centre) / spread, dtype=torch.float32, device=device)
    sizes = [x.shape[1], _WIDTH, _WIDTH, int(taken.max()) + 1]
    first, second, last = (nn.Linear(sizes[i], sizes[i + 1]) for i in range(3))
    network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last).to(device)
    fitted, test = (torch.tensor(np.flatnonzero(rows)) for rows in (~held, held))

    def loss(rows: Tensor) -> Tensor:
        outputs = network(inputs[rows])
        if results is None:
            return nn.functional.cross_entropy(outputs, chosen[rows])
        return (
            (outputs.gather(1, chosen[rows, None])[:, 0] - targets[rows])
            .square()
            .mean()
        )

    if epochs is None:
        epochs = int(np.clip(_UPDATES * _BATCH // len(fitted), 3, 150))
    Training(
        epochs=epochs, batch_size=_BATCH, learning_rate=1e-2, weight_decay=0.1
    ).run(
        network,
        lambda batch: loss(fitted[batch]),
        len(fitted),
        held_out=lambda: loss(test),
        label="Training the agent",
    )
    layers = {
        name: torch.vstack([layer.weight.T, layer.bias]).detach().cpu().double().numpy()
        for name, layer in zip(_LAYERS, (first, second, last), strict=True)
    }
    layers["last"] *= spread
    layers["last"][-1] += centre
    return layers


def _report(
    options: Sequence[Any],
    weights: Array,
    taken: Array,
    results: Array | None,
    held: Array,
) -> Report:
    weights, taken = weights[held], taken[held]
    shares = np.bincount(taken, minlength=len(options)) / len(taken)
    rows = [
        {"action": str(action), "share in the data": share, "share by the agent": own}
        for action, share, own in zip(
            options, shares.tolist(), weights.mean(axis=0).tolist(), strict=True
        )
    ]
    agrees = weights.argmax(axis=1) == taken
    notes = []
    if results is None:
        notes.append(
            f"Its likeliest action is the observed one in {agrees.mean():.1%} of the "
            f"decisions; always guessing the commonest gives {shares.max():.1%}."
        )
    elif agrees.any():
        mean = np.average(results[held][agrees], weights=1 / shares[taken][agrees])
        notes.append(
            f"The mean result was {results[held].mean():.4g}, and {mean:.4g} where the "
            "action was the agent's. If everyone follows the agent the situations "
            "change, so confirm by simulation."
        )
    return Report(f"Agent on {len(taken):,} held-out decisions", rows, notes)
