"""Priorities that move with the clock or with the entity, such as due dates.

Another entity cannot take over a recorded due date, but it can take over the slack. So
such a priority is split into an anchor, which each entity has of its own, and the rest.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import QUIT, SEIZE, Passage, is_number
from surrogate.standin.effects.rules import FEW_VALUES

# By station: the factors on the time of the request, and on the entity's origin.
Anchors = Mapping[str, Sequence[float]]

ENTRY = ""  # an origin is the time of entry, or the name of a trait
TESTED = 5_000  # passages
CERTAIN = 6.0  # standard errors


def find_anchors(passages: Sequence[Passage]) -> tuple[dict[str, list[float]], str]:
    """The stations whose priorities have an anchor, and the one origin that they use."""
    anchors, origin = {}, None
    for station, requests in requests_of(passages).items():
        ranks = np.array([passage.amounts[at] for passage, at in requests])
        if len(set(ranks.tolist())) <= FEW_VALUES or not np.isfinite(ranks).all():
            continue
        asked = np.array([passage.times[at] for passage, at in requests])
        names = [ENTRY, *requests[0][0].traits] if origin is None else [origin]
        # One that an entity has used before cannot count from this request.
        reused = np.mean([p.amounts[at] in p.amounts[:at] for p, at in requests]) > 0.9
        options: dict[str | None, Any] = {} if reused else {None: asked}
        options |= {n: [origin_of(p, n) for p, _ in requests] for n in names}
        best, least = None, np.inf
        for name, values in options.items():
            slope, rest = _line(np.array(values), ranks, asked)
            if rest < 0.999 * least:
                best, least = (name, slope), rest
        if best is not None:
            name, slope = best
            anchors[station] = [slope, 0.0] if name is None else [0.0, slope]
            origin = origin if name is None else name
    return anchors, origin or ENTRY


def requests_of(passages: Sequence[Passage]) -> dict[str, list[tuple[Passage, int]]]:
    """By station, the requests of some of the passages, and which step each is."""
    found = collections.defaultdict(list)
    for passage in passages[:: len(passages) // TESTED + 1]:
        for at, (kind, station) in enumerate(passage.shape):
            if kind in (SEIZE, QUIT):
                found[station].append((passage, at))
    return found


def origin_of(passage: Passage, origin: str) -> float:
    """An entity's time of entry, or one of its traits; NaN if that is no number."""
    value = passage.entered if origin == ENTRY else passage.traits.get(origin)
    return float(value) if is_number(value) else np.nan  # type: ignore[arg-type]


def relative(passage: Passage, anchors: Anchors, origin: str) -> Passage:
    """The passage with the anchors taken out of its priorities."""
    if not anchors:
        return passage
    amounts, own = passage.amounts.copy(), np.nan_to_num(origin_of(passage, origin))
    for at, (kind, station) in enumerate(passage.shape):
        if kind in (SEIZE, QUIT) and station in anchors:
            by_clock, by_origin = anchors[station]
            rest = amounts[at] - by_clock * passage.times[at] - by_origin * own
            amounts[at] = round(rest, 7)  # so that equal slacks stay equal
    return dataclasses.replace(passage, amounts=amounts)


def moves_with(values: Array, times: Array) -> bool:
    """Whether values rise or fall with the time, beyond chance."""
    if not (np.ptp(values) and np.ptp(times)):
        return False
    return bool(abs(np.corrcoef(values, times)[0, 1]) > CERTAIN / len(values) ** 0.5)


def _line(x: Array, ranks: Array, asked: Array) -> tuple[float, float]:
    """The factor on an anchor and the spread that it leaves, infinite if it is none."""
    if not (np.isfinite(x).all() and np.ptp(x)):
        return 0.0, np.inf
    slope = float(np.cov(x, ranks)[0, 1] / x.var(ddof=1))
    rest = float(np.std(ranks - slope * x))
    error = rest / x.std() / len(x) ** 0.5
    is_time = moves_with(x, asked) and moves_with(ranks, x)
    if is_time and abs(abs(slope) - 1) <= 4 * error + 1e-9:
        slope = float(np.sign(slope))
        slacks = (ranks - slope * x).round(7)
        rest = float(slacks.std()) if len(set(slacks.tolist())) > FEW_VALUES else 0.0
    elif rest > (0.1 if is_time else 1e-9) * ranks.std():
        return 0.0, np.inf
    return slope, max(rest, 1e-9 * ranks.std())
