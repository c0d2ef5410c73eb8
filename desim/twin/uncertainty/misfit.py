"""What a discovered twin may have wrong, beyond the noise of its log."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from desim.core.introspection.values import freeze
from desim.core.types import Array
from desim.inputs.distributions import amount
from desim.twin.hours import WEEK
from desim.twin.routes import Routes
from desim.twin.uncertainty.hidden_queues import UnloggedQueue, wait_bounds

if TYPE_CHECKING:
    from desim.twin.model import Twin

BOUND = 0.6  # an error that is at most 1, as a standard deviation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Misfit:
    """A twin's own error, which ``discover`` measures and intervals then include.

    Attributes:
        mean: The relative distance of its mean cycle time from the log's, or from the
            log's latest level if that has moved. It includes any wandering of the log's
            level that the twin's runs lack.
        tail: The same for the 0.9 quantile.
        outputs: The error of a wait, in hours. The relative error of a utilisation,
            or of a share that is unserved.
        seasons: The arrival rate in equal spans of the log, over its mean; if it varied.
        spacing: The most that the sd of the gaps between arrivals may be, over their
            mean, if the wait for a first activity may have evened them out.
        covered: For a log of under a week, when its first and its last case began.
        queues: The activities that may have a queue which the log does not show.
        uncounted: The pools whose staff the log cannot count, as their work may hold
            the wait for them or its times are too coarse; each with its size, which a
            what-if may not change.
        rounding: For an activity, the hours by which its mean service time may be off,
            if its lengths were all rounded one way.
        follow_up: The age, in hours, to which the log followed a tenth of its cases.
        restricted_mean: Their mean cycle time within that age.
        unseen: The largest share of the cases' time that may come after that age. From
            1 on, the log is too short to tell finished cases from waiting ones.
        outlier: What the one case with the most late time adds to that share. It counts
            only for the mean cycle time.
    """

    mean: float = 0.0
    tail: float = 0.0
    outputs: Mapping[str, float] = dataclasses.field(default_factory=dict)
    seasons: tuple[float, ...] = ()
    spacing: float | None = None
    covered: tuple[float, float] | None = None
    queues: Mapping[str, UnloggedQueue] = dataclasses.field(default_factory=dict)
    uncounted: Mapping[str, int | None] = dataclasses.field(default_factory=dict)
    rounding: Mapping[str, float] = dataclasses.field(default_factory=dict)
    follow_up: float | None = None
    restricted_mean: float = 0.0
    unseen: float = 0.0
    outlier: float = 0.0

    def __post_init__(self) -> None:
        for name in ("mean", "tail", "unseen", "outlier"):
            amount(f"Misfit: {name}", self.__dict__[name])
        if not all(isinstance(each, UnloggedQueue) for each in self.queues.values()):
            raise TypeError("Misfit: queues must be those that discover found, or {}")
        for name in (
            "outputs",
            "seasons",
            "covered",
            "queues",
            "uncounted",
            "rounding",
        ):
            self.__dict__[name] = freeze(self.__dict__[name])


TOO_SHORT = (
    "the log is too short for its cases: it does not show that they end well within the "
    "time for which it followed them, so it cannot tell the finished from the waiting. "
    "Export a longer period"
)


def unseen_time(misfit: Misfit, output: str) -> float:
    """The most time that may come after the log's follow-up, over that within it."""
    share = misfit.unseen + misfit.outlier * (output == "cycle_time")
    return share / (1 - share) if share < 1 else math.inf


def outlasting_share(misfit: Misfit) -> float:
    """The largest share of the cases that outlast the follow-up, by Markov's inequality."""
    if not misfit.follow_up:
        return 0.0
    hours = unseen_time(misfit, "remaining") * misfit.restricted_mean
    return min(1.0, hours / misfit.follow_up)


def check_sizes(twin: Twin) -> None:
    """Refuse a what-if on the size of a pool whose staff the log could not count."""
    for name, size in twin.misfit.uncounted.items():
        if name in twin.pools and twin.pools[name].size != size:
            raise ValueError(
                f"the log cannot say what another size of the pool {name!r} would do: "
                "it shows more cases in service than it names staff, and its service "
                "times may hold the waits or are too coarsely rounded to count the staff "
                "by. Add the staff, and the time at which each spell of service began, "
                f"to the log; or, if the size {size} is right, also replace "
                "{'misfit.uncounted': {}}"
            )


def own_error(
    twin: Twin, output: str, value: float, cycle_time: float, *, downwards: bool = False
) -> float:
    """The size of the error of an output, given its mean and the mean cycle time.

    ``downwards``, it leaves out the hidden queues that can only have grown, and the time
    after the log's follow-up.
    """
    misfit, known = twin.misfit, twin.misfit.outputs.get(output, 0.0)
    if output.endswith((".utilization", ".unserved")):
        return known * value
    if not cycle_time > 0:
        return 0.0
    hidden = {
        name: BOUND * bound.hours
        for name, bound in wait_bounds(twin).items()
        if bound.may_be_shorter or not downwards
    }
    if output.endswith(".wait"):
        name = output.removesuffix(".wait")
        return math.hypot(misfit.mean * value, known, hidden.get(name, 0.0))
    visits = Routes.of(twin).visits() if hidden else {}
    hours = sum(visits[name] * each for name, each in hidden.items())
    distance = misfit.tail if output == "cycle_time_90" else misfit.mean
    unseen = unseen_time(misfit, output)
    if downwards or math.isinf(unseen) or not output.startswith("cycle_time"):
        unseen = 0.0
    return value * math.hypot(distance, hours / cycle_time, BOUND * unseen)


def uncovered_hours(twin: Twin, now: float) -> Array:
    """The whole hours from now, for a week, that are unlike any in the twin's log.

    Like hours are at the same time of day, and both or neither at a weekend.
    """
    if twin.misfit.covered is None:
        return np.empty(0)
    ahead = np.arange(WEEK)
    seen = np.arange(np.floor(twin.misfit.covered[0]), twin.misfit.covered[1])
    kinds = [
        hours % 24 // 1 + 24 * (hours % WEEK >= 120) for hours in (now + ahead, seen)
    ]
    return np.asarray(ahead[~np.isin(*kinds)], float)


def is_unbounded(twin: Twin, output: str) -> bool:
    """Whether an output may be far larger than the log could show.

    A time in a hidden queue may grow without end, but from a state the horizon bounds it.
    """
    if math.isinf(unseen_time(twin.misfit, output)):  # later steps would add work too
        return True
    names = [name for name, bound in wait_bounds(twin).items() if bound.may_overload]
    times = ["cycle_time", "cycle_time_90", *(f"{name}.wait" for name in names)]
    return bool(names) and output in times and twin.state is None
