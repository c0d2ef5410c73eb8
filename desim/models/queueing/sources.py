"""Where customers come from: the kinds of arrivals that only a network has."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.inputs.adapters import as_distribution, durations
from desim.inputs.arrivals import ArrivalProcess, Arrivals, checked_arrivals
from desim.inputs.distributions import Constant, Distribution, amount
from desim.inputs.schedules import Schedule, check_rates, pieces
from desim.models.queueing.parts import NetworkPart

ROUNDING = 1e-6  # wide enough for shares that passed through 32-bit floats
MAX_POPULATION = 1_000_000


@dataclasses.dataclass(frozen=True, repr=False)
class Population(NetworkPart):
    """A fixed number of customers: whoever leaves comes back as a new arrival.

    Args:
        size: How many there are.
        away: The time that each spends outside before every arrival, the first too.
    """

    size: int
    _: dataclasses.KW_ONLY
    away: Any = 0


@dataclasses.dataclass(frozen=True, repr=False)
class Gaps(NetworkPart):
    """Arrivals with independent gaps, from a first time until a last.

    Args:
        gap: The time between two arrivals.
        first: The time of the first; by default one gap.
        until: Nobody comes from this time on.
        rates: A ``Schedule``. Each gap is divided by its value when the gap begins,
            and none begins while that is 0. SimPy models often vary their arrivals in
            this way, which is not the Poisson process of the same ``Schedule``.

    >>> Gaps(2, first=0, until=5).arrival_times(np.random.default_rng(0), 100)
    array([0., 2., 4.])
    """

    gap: Any
    _: dataclasses.KW_ONLY
    first: Any = None
    until: float = math.inf
    rates: Schedule | None = None

    def arrival_times(self, rng: np.random.Generator, until: float) -> Array:
        """The times before ``until``."""
        checked, times = _checked_gaps(self, "Gaps"), []
        gaps = durations(checked.gap, rng, "Gaps: gap")
        if checked.first is None:
            time = self._after(0.0, next(gaps))
        else:
            time = next(durations(checked.first, rng, "Gaps: first"))
        while time < min(until, self.until):
            times.append(time)
            time = self._after(time, next(gaps))
        return np.array(times)

    def _after(self, time: float, gap: float) -> float:
        if self.rates is None:
            return time + gap
        open_pieces = (piece for piece in pieces(self.rates, time) if piece[2])
        start, _, rate = next(open_pieces, (math.inf, math.inf, 1.0))
        return start + gap / rate


_STREAMS = Arrivals, Gaps, Population, Schedule, Distribution


def feeds(
    arrivals: Mapping[Any, Any],
) -> Iterator[tuple[Any, ArrivalProcess, dict[Any, float]]]:
    """Yield the place, the process and the shares of the classes, for each source."""
    for place, given in arrivals.items():
        by_class = given if isinstance(given, Mapping) else {None: given}
        for kind, one in by_class.items():
            name = f"arrivals at {place!r}" + (f" of class {kind!r}" if kind else "")
            if not isinstance(kind, str | None):
                raise TypeError(
                    f"the arrivals at {place!r} have the key {kind!r}, which is no "
                    "class name. For changing rates, use desim.Schedule({time: rate})"
                )
            for number, stream in enumerate(streams_of(one)):
                own = f"{name} ({number + 1})" if number else name
                yield place, *_feed(stream, kind, own)


def streams_of(given: Any) -> tuple[Any, ...]:
    """The sources that one value of ``arrivals`` stands for. A list of times is one."""
    several = isinstance(given, tuple) and any(isinstance(x, _STREAMS) for x in given)
    return given if several else (given,)


def _feed(given: Any, kind: str | None, name: str) -> tuple[ArrivalProcess, Any]:
    one = given if isinstance(given, Arrivals) else Arrivals(given)
    if kind and one.classes:
        raise ValueError(f"the {name} cannot have classes= as well")
    mix = checked_shares(one.classes or {kind: 1}, f"the classes of {name}")
    if abs(sum(mix.values()) - 1) > ROUNDING:
        raise ValueError(f"the shares of the classes of {name} must add up to 1")
    return _process(one, name), dict(sorted(mix.items(), key=str))


def checked_shares(given: Mapping[Any, Any], what: str) -> dict[Any, float]:
    """Check shares that may add up to 1 at most."""
    checked = {k: amount(f"{what}: the share of {k!r}", v) for k, v in given.items()}
    if (total := sum(checked.values())) > 1 + ROUNDING:
        raise ValueError(
            f"{what}: the shares add up to {total:.7g}; they may add up to 1 at most"
        )
    return checked


def _process(arrivals: Arrivals, name: str) -> ArrivalProcess:
    given = arrivals.process
    if isinstance(given, Gaps):
        arrivals = dataclasses.replace(arrivals, process=_checked_gaps(given, name))
    if not isinstance(given, Population):
        return checked_arrivals(arrivals, name)
    if arrivals.batch != 1 or arrivals.limit is not None:
        raise ValueError(f"the {name} are a Population, which has no batch or limit")
    size = whole_number(f"the size of the Population of {name}", given.size, least=1)
    if size > MAX_POPULATION:
        raise ValueError(f"{name}: a Population holds at most {MAX_POPULATION:,}")
    away = as_distribution(given.away, f"{name}: the time away")
    return ArrivalProcess(name, Population(size, away=away), Constant(1), None)


def _checked_gaps(given: Gaps, name: str) -> Gaps:
    gap, first = as_distribution(given.gap, f"{name}: the gap"), None
    amount(f"{name}: the mean gap", gap.mean, positive=True)
    if given.first is not None:
        first = as_distribution(given.first, f"{name}: the first time")
    if given.until != math.inf:
        amount(f"{name}: until", given.until)
    if given.rates is not None:
        if not isinstance(given.rates, Schedule) or not any(given.rates.values):
            raise ValueError(f"{name}: rates must be a Schedule with a value above 0")
        check_rates(given.rates, name)
    return dataclasses.replace(given, gap=gap, first=first)
