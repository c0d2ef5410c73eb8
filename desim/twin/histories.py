"""How a case's kind and past change its next steps and its times.

The visits to one step are divided into stages, by what is known of the case when the
visit ends. Cases then move from stage to stage as a semi-Markov chain.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from desim.core.introspection.values import freeze
from desim.twin.parts import Activity
from desim.twin.routes import Routes

# ("age",), ("events",), ("visits", activity), ("after", step), ("attribute", name) for
# a number, or ("attribute", name, value), which is 1 if the case has that value.
Feature = tuple[str, ...]
Conditions = Mapping[Feature, tuple[float | None, float | None]]


class Transition(NamedTuple):
    """A move to a stage.

    Attributes:
        to: The stage.
        share: The share of cases that make this move.
        delay: Their delays, equally likely; None if they are as the activity's.
        service: The same for their service times.
    """

    to: str
    share: float
    delay: tuple[float, ...] | None = None
    service: tuple[float, ...] | None = None


class Stage(NamedTuple):
    """The visits to a step by cases of like kind and past.

    Attributes:
        step: An activity, or a parallel block.
        when: For each feature of the case, the value that it is above and the value
            that it is at most. None is no bound.
        then: What follows. The rest leave.
        branches: For a block, how each branch begins.
    """

    step: str
    when: Conditions
    then: tuple[Transition, ...]
    branches: tuple[tuple[Transition, ...], ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Histories:
    """The stages that ``discover`` found, and the twin that they refine.

    Where a twin's routing or times are no longer those given here, the stages follow
    the change: as few cases as possible take another route, and each time keeps its
    quantile. ``priorities`` has the place in the queue of the moves from an origin to
    an activity: lower goes first, and the usual one is 0.
    """

    first: tuple[Transition, ...]
    stages: Mapping[str, Stage]
    routes: Routes
    activities: Mapping[str, Activity]
    priorities: Mapping[tuple[Any, str], int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("first", "stages", "activities", "priorities"):
            self.__dict__[name] = freeze(self.__dict__[name])
        for moves in self.transitions().values():
            if unknown := [move.to for move in moves if move.to not in self.stages]:
                raise ValueError(f"Histories: there is no stage {unknown[0]!r}")

    def transitions(self) -> dict[Any, tuple[Transition, ...]]:
        """The moves from each origin: a stage, (stage, branch), or None for the start."""
        found: dict[Any, tuple[Transition, ...]] = {None: self.first}
        for name, stage in self.stages.items():
            found[name] = stage.then
            found |= {(name, at): moves for at, moves in enumerate(stage.branches)}
        return found

    def with_transitions(
        self, moves: Mapping[Any, tuple[Transition, ...]]
    ) -> Histories:
        """A copy in which some origins have other moves."""
        moves = self.transitions() | dict(moves)
        stages = {
            name: stage._replace(
                then=moves[name],
                branches=tuple(moves[name, at] for at in range(len(stage.branches))),
            )
            for name, stage in self.stages.items()
        }
        return dataclasses.replace(self, first=moves[None], stages=stages)

    def __repr__(self) -> str:
        return f"<Histories: {len(self.stages)} stages>"


def stage_name(step: str, number: int) -> str:
    """The name of one of a step's stages."""
    return f"{step} <{number}>"


def plain_histories(routes: Routes, activities: Mapping[str, Activity]) -> Histories:
    """One stage for each step, so that a case's past changes nothing."""

    def moves(shares: Mapping[str, float]) -> tuple[Transition, ...]:
        return tuple(Transition(stage_name(s, 1), p) for s, p in shares.items())

    stages = {
        stage_name(step, 1): Stage(
            step,
            {},
            moves(routes.after(step)),
            tuple(map(moves, routes.parallel.get(step, ()))),
        )
        for step in [*activities, *routes.parallel]
    }
    return Histories(
        first=moves(routes.first), stages=stages, routes=routes, activities=activities
    )
