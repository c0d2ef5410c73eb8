"""Agents whose decisions are learned: from their results, or from observed choices."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from desim.core.errors import warn
from desim.core.io.report import Report
from desim.core.sealed import create
from surrogate.encoding.domain import ExtrapolationWarning
from surrogate.inputs.agents import experience
from surrogate.inputs.agents.choice_network import ChoiceNetwork, learn
from surrogate.inputs.learned import LearnedInput, check_generator
from surrogate.inputs.observations import Scale, numbers
from surrogate.storage import AnyArray, Arrays

_MARGIN = 0.5  # of a feature's range; a queue often exceeds its longest by a little


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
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
    _network: ChoiceNetwork

    @staticmethod
    def explore(
        build: Callable[[Any], Any],
        actions: Sequence[Any],
        *,
        n: int = 1,
        seed: int | None = None,
    ) -> experience.Experience:
        """Decide at random in ``n`` runs of the queueing network ``build(rule)``."""
        return experience.explore(build, actions, n, seed)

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
        return create(
            cls, **learn(situations, actions, results, aim, seed, epochs, device)
        )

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
        fields = learn(situations, actions, None, "imitate", seed, epochs, device)
        return create(cls, **fields)

    def __call__(self, situation: Any, rng: Generator | None = None) -> Any:
        """Decide. An imitator draws from ``rng``, or else from the situation's own."""
        weights = self._network.chances(self._features_of(situation))
        if self._network.aim != "imitate":
            return self.actions[weights.argmax()]
        source: Any = getattr(situation, "rng", None) if rng is None else rng
        check_generator(source)
        at = weights.cumsum()[:-1].searchsorted(source.random(), "right")
        return self.actions[at]

    def predict(self, situation: Any) -> dict[Any, float]:
        """Each action's mean result; for an imitator, its probability."""
        found = self._network.predict(self._features_of(situation))
        return dict(zip(self.actions, found.tolist(), strict=True))

    @functools.cached_property
    def _limits(self) -> tuple[AnyArray, AnyArray]:
        scale = self._network.scale
        low, high = np.array(scale.low), np.array(scale.high)
        return low - _MARGIN * (high - low), high + _MARGIN * (high - low)

    @functools.cached_property
    def _categories(self) -> list[str]:
        return sorted({name.partition("=")[0] for name in self.features if "=" in name})

    def _features_of(self, situation: Any) -> AnyArray:
        """A situation's features, with a warning if they are out of range."""
        row = experience.observe(situation)
        x = np.array(experience.vector(row, self.features))
        outside = (x < self._limits[0]) | (x > self._limits[1])
        outliers = [self.features[j] for j in np.flatnonzero(outside)]
        for category in self._categories:
            value = experience.category(row, category)
            outliers += [] if value in self.features else [value]
        if outliers:
            warn(
                f"{outliers[0]} is far from anything that the agent learned from, so "
                "its decision may be poor",
                ExtrapolationWarning,
            )
        return x

    def __repr__(self) -> str:
        return f"<Agent that chooses among {', '.join(map(repr, self.actions))}>"

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "actions": self.actions,
            "features": self.features,
            "shares": list(self.shares.values()),
            "report": self.report.to_dict(),
            "aim": self._network.aim,
            "scale": dataclasses.asdict(self._network.scale),
        }
        return settings, self._network.arrays()

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        scale = Scale(**settings["scale"])
        return create(
            cls,
            actions=tuple(settings["actions"]),
            features=tuple(settings["features"]),
            shares=dict(zip(settings["actions"], settings["shares"], strict=True)),
            report=Report(**settings["report"]),
            _network=ChoiceNetwork.restore(settings["aim"], scale, arrays),
        )
