"""A twin's routing, times and histories, joined into one chain of stages."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from desim.inputs.distributions import Distribution, Empirical
from desim.twin.durations import same_quantiles, scaled
from desim.twin.histories import Histories, Transition
from desim.twin.parts import Activity
from desim.twin.routes import Routes, Shares, leaving

if TYPE_CHECKING:
    from desim.twin.forecasting.state import RecentLevel
    from desim.twin.model import Twin


class Link(NamedTuple):
    """A move to a stage, with its times. A move to a block has none.

    Attributes:
        name: The stage's name; or one of its own, if it is not as the activity has it.
    """

    stage: str
    share: float
    name: str
    delay: Distribution | None = None
    service: Distribution | None = None
    priority: int = 0


Links = tuple[Link, ...]


class Chain:
    """The moves from each origin: a stage, (stage, branch), or None for the start.

    Each step is also a stage of its own name, which has the twin's plain routing. A
    case goes there when an edit takes it off the routes of its history.

    Attributes:
        steps: The step of each stage.
        links: The moves from each origin. The rest leave.
    """

    def __init__(
        self,
        routes: Routes,
        activities: Mapping[str, Activity],
        histories: Histories | None,
    ) -> None:
        self.routes, self.activities = routes, activities
        self.steps = {step: step for step in [*activities, *routes.parallel]}
        self._services = {n: scaled(a.service, a.factor) for n, a in activities.items()}
        self.links: dict[Any, Links] = {
            origin: self._plain(shares) for origin, shares in routes.origins().items()
        }
        self.links |= {step: () for step in self.steps if step not in self.links}
        if histories is not None:
            self._follow(histories)
        self.links[None] = self._undelayed(self.links[None])

    def plain_link(self, step: str, share: float = 1.0) -> Link:
        """A move to a step, with the activity's own times."""
        if step not in self.activities:
            return Link(step, share, step)
        return Link(
            step, share, step, self.activities[step].delay, self._services[step]
        )

    def branches(self, stage: str) -> list[tuple[str, int]]:
        """The origins of a stage's branches; an activity has none."""
        count = len(self.routes.parallel.get(self.steps[stage], ()))
        return [(stage, at) for at in range(count)]

    def plain_origin(self, origin: Any) -> Any:
        """The same origin, at the step and not at one of its stages."""
        if isinstance(origin, tuple):
            return self.steps[origin[0]], origin[1]
        return origin and self.steps[origin]

    def _plain(self, shares: Shares) -> Links:
        return tuple(self.plain_link(s, shares[s]) for s in sorted(shares) if shares[s])

    def _follow(self, histories: Histories) -> None:
        for name, stage in histories.stages.items():
            branches = self.routes.parallel.get(stage.step, ())
            if stage.step in self.steps and len(branches) == len(stage.branches):
                self.steps.setdefault(name, stage.step)
        before, now = histories.routes.origins(), self.routes.origins()
        for origin, moves in histories.transitions().items():
            stage = origin[0] if isinstance(origin, tuple) else origin
            if stage is None or stage in self.steps:
                links = [
                    self._link(histories, move, f"{origin or 'the start'}")
                    for move in moves
                ]
                links = _named_apart(links)
                plain = self.plain_origin(origin)
                shares = before.get(plain, {}), now.get(plain, {})
                self.links[origin] = tuple(
                    _ranked(
                        link, histories.priorities.get((origin, self.steps[link.stage]))
                    )
                    for link in self._rerouted(links, *shares)
                )

    def _link(self, histories: Histories, move: Transition, origin: str) -> Link:
        step = histories.stages[move.to].step
        if move.to not in self.steps:  # its step is gone, or has other branches
            return self.plain_link(step, move.share)
        link = self.plain_link(step, move.share)._replace(stage=move.to, name=move.to)
        if step not in self.activities or not (move.delay or move.service):
            return link
        old, new = histories.activities[step], self.activities[step]
        delay = _own_times(move.delay, old.delay, new.delay)
        service = _own_times(move.service, old.service, new.service)
        assert service is not None
        return link._replace(
            name=f"{move.to} from {origin}",
            delay=delay,
            service=scaled(service, new.factor) if move.service else link.service,
        )

    def _rerouted(self, links: Sequence[Link], before: Shares, now: Shares) -> Links:
        """Change the routes of as few cases as makes the shares ``before`` the ``now``."""
        if before == now:
            return tuple(links)
        old: dict[Any, float] = {**before, None: leaving(before)}
        new: dict[Any, float] = {**now, None: leaving(now)}
        stays = collections.defaultdict(float, dict.fromkeys(new, 1.0))
        stays |= {step: min(new.get(step, 0) / p, 1) for step, p in old.items() if p}
        gains = {step: max(p - old.get(step, 0), 0) for step, p in new.items()}
        kept = [
            link._replace(share=link.share * stays[self.steps.get(link.stage)])
            for link in links
            if self.steps.get(link.stage) in now
        ]
        left = max(1 - sum(link.share for link in links), 0) * stays[None]
        moved = max(1 - left - sum(link.share for link in kept), 0)
        scale = moved / (sum(gains.values()) or 1)
        others = {step: p * scale for step, p in gains.items() if step is not None}
        return (*(link for link in kept if link.share), *self._plain(others))

    def _undelayed(self, links: Links) -> Links:
        """A case's first activity has no delay, even within a block."""
        changed = []
        for link in links:
            name, branches = f"{link.name} at the start", self.branches(link.stage)
            if branches:
                self.steps[name] = self.steps[link.stage]
                self.links[name] = self.links[link.stage]
                for origin in branches:
                    self.links[name, origin[1]] = self._undelayed(self.links[origin])
                link = link._replace(stage=name, name=name)
            elif link.delay is not None:
                link = link._replace(name=name, delay=None)
            changed.append(link)
        return tuple(changed)


def _ranked(link: Link, priority: int | None) -> Link:
    if not priority:
        return link
    return link._replace(name=f"{link.name}, priority {priority}", priority=priority)


def _named_apart(links: Sequence[Link]) -> list[Link]:
    """Number the further moves to one stage that have times of their own."""
    seen: collections.Counter[str] = collections.Counter()
    named = []
    for link in links:
        seen[link.name] += link.name != link.stage
        number = f" ({seen[link.name]})" if seen[link.name] > 1 else ""
        named.append(link._replace(name=link.name + number))
    return named


def chain_of(twin: Twin, recent: RecentLevel) -> Chain:
    """A twin's chain, at the recent level of its process."""
    activities = {
        name: dataclasses.replace(
            activity, factor=activity.factor * recent.factors[name]
        )
        if name in recent.factors
        else activity
        for name, activity in twin.activities.items()
    }
    return Chain(Routes.of(twin), activities, recent.histories or twin.histories)


def _own_times(
    values: Sequence[float] | None, old: Distribution | None, new: Distribution | None
) -> Distribution | None:
    """A move's own times, moved as the activity's have been from ``old`` to ``new``."""
    if values and (old is new or old == new):
        return Empirical(values)
    if not values or old is None or new is None or not old.sd:
        return new
    return Empirical(same_quantiles(values, old, new))
