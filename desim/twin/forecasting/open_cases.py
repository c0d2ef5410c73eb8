"""The next steps of open cases, conditional on the time that has passed."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.twin.durations import sorted_sample
from desim.twin.forecasting.state import CasePosition
from desim.twin.simulation.chain import Chain, Link, Links

_OVERDUE = 1e-4
_UNLIKE = 0.03  # the chance that a case is unlike those of its stage


def longer_than(distribution: Distribution, passed: float) -> Array:
    """The equally likely lengths of a duration that has lasted ``passed`` already."""
    values = sorted_sample(distribution)
    longer = values[np.searchsorted(values, passed - 1e-7) :]
    return longer if len(longer) else passed + values  # longer than any: start afresh


def unusual_age(distribution: Distribution) -> float:
    """The time so far that a twentieth of the durations under way have passed."""
    values = sorted_sample(distribution)
    left = np.cumsum(values[::-1])[::-1] - values * np.arange(len(values), 0, -1)
    return float(values[np.argmax(left <= values.sum() / 20)])


class Outlook:
    """Where open cases may be going. ``cleared`` is as in a ``Snapshot``.

    ``overdue`` is the chance that a case waits longer than the twin can explain.
    """

    def __init__(
        self, chain: Chain, cleared: Mapping[str, float], overdue: float = _OVERDUE
    ) -> None:
        self.chain, self.cleared, self._overdue = chain, cleared, overdue
        self._links: dict[Any, Links] = {}
        self._chance_idle = functools.lru_cache(maxsize=4096)(self._branch_idle)

    def stage_of(self, place: CasePosition) -> str:
        """The stage of a position that has begun a step."""
        assert place.step is not None
        return (
            place.stage
            if place.stage in self.chain.steps and place.stage
            else place.step
        )

    def ahead(self, origin: Any, since: float) -> list[Link]:
        """The moves from an origin, given that none has begun in ``since`` hours.

        Their shares are then the chances of each; the rest have left.
        """
        links = self.links_from(origin)
        weights = [link.share * self._chance_not_begun(link, since) for link in links]
        total = sum(weights) + _leaving(links) or 1
        return [
            k._replace(share=w / total) for k, w in zip(links, weights, strict=True)
        ]

    def under_way(self, place: CasePosition, entry: Any) -> list[Link]:
        """The moves that may have led to an activity in service, with their chances.

        ``entry`` is the origin with which its case or branch began.
        """
        chain, stage = self.chain, self.stage_of(place)
        origin = place.before if place.before in chain.steps and place.before else entry
        links = [
            k for k in self.links_from(origin) if chain.steps[k.stage] == place.step
        ]
        links = links or [
            chain.plain_link(chain.steps[stage])._replace(stage=stage, name=stage)
        ]
        weights = [
            k.share * self._chance_longer(k.service, place.worked) for k in links
        ]
        return [
            k._replace(share=w / sum(weights))
            for k, w in zip(links, weights, strict=True)
        ]

    def delayed(self, link: Link, since: float) -> float:
        """The least delay of a move that has not begun in ``since`` hours.

        A case that was ready when the queue last cleared would have been served.
        """
        return max(since - self.cleared.get(self.chain.steps[link.stage], 0.0), 0.0)

    def links_from(self, origin: Any) -> Links:
        """The moves from an origin, with a small share for those of its whole step."""
        if origin not in self._links:
            links, plain = self.chain.links[origin], self.chain.plain_origin(origin)
            if plain != origin:
                parts = (links, 1 - _UNLIKE), (self.chain.links[plain], _UNLIKE)
                links = tuple(
                    k._replace(share=k.share * w) for ks, w in parts for k in ks
                )
            self._links[origin] = links
        return self._links[origin]

    def _chance_not_begun(self, link: Link, since: float) -> float:
        if branches := self.chain.branches(link.stage):
            return math.prod(self._chance_idle(origin, since) for origin in branches)
        return self._chance_longer(link.delay, self.delayed(link, since))

    def _branch_idle(self, origin: Any, since: float) -> float:
        """The chance that nothing has begun in a branch for ``since`` hours."""
        links = self.links_from(origin)
        return _leaving(links) + sum(
            link.share * self._chance_not_begun(link, since) for link in links
        )

    def _chance_longer(self, distribution: Distribution | None, passed: float) -> float:
        if passed <= 0:
            return 1.0
        if distribution is None:
            return self._overdue
        values = sorted_sample(distribution)
        return max(1 - int(values.searchsorted(passed)) / len(values), self._overdue)


def _leaving(links: Links) -> float:
    rest = 1 - sum(link.share for link in links)
    return rest if rest > 1e-6 else 0.0
