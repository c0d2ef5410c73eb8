"""Which of a visit's times begin and end its service, and what the others are."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from desim.twin.log.names import FILLER, WAITS, is_named, role_words, words_of

ONLY_ACTIVITY = "service"
_BEGINS_SERVICE = {"seen", "answered", "served"}
_FEWEST_OVERLAPS = 20  # by chance, for their absence to tell anything


class VisitPart(NamedTuple):
    """Work between the times in two columns, or an instant if they are the same."""

    name: str
    start: Any
    end: Any


def visit_stages(
    times: pd.DataFrame, staff: pd.Series
) -> tuple[list[VisitPart], VisitPart | None, list[Any]]:
    """The stages, the one that is the service, and the optional columns within that.

    The service is the last work that is not optional. ``times`` are in their order.
    """
    order, last, is_staffed = list(times), usual_last(times), staff.notna()
    optional: list[VisitPart] = []
    while True:
        skipped = {name for part in optional for name in (part.start, part.end)}
        names = [name for name in order if name not in skipped]
        stages = _stages(names, last)
        service = next((s for s in stages[::-1] if s.start != s.end), None)
        if service is None:
            return stages + optional, None, []
        start, end = service.start, service.end
        earlier = names[1 : names.index(start)]
        is_pair = service.name != ONLY_ACTIVITY
        if is_pair and order.index(end) >= order.index(last):
            break
        odds = _signs_of_optional(times, start, earlier, is_staffed)
        if odds == 0 and earlier and not is_pair:
            raise ValueError(
                f"some visits have no time in {start!r}. If they left unserved, drop "
                f"{earlier}; if their service began earlier, drop {start!r}"
            )
        if odds > 0 and not earlier and not is_pair and not _begins_service(start):
            raise ValueError(
                f"some visits have no time in {start!r}. If they left unserved, call "
                "that column 'service start'; if it is not when service began, drop it"
            )
        if odds <= 0 or not earlier:
            break
        optional.append(service if is_pair else VisitPart(_label(start), start, start))
    after = [part for part in optional if order.index(part.start) > order.index(end)]
    used = {name for part in after for name in (part.start, part.end)}
    stages = sorted(stages + after, key=lambda part: order.index(part.start))
    if (
        not is_pair
        and (span := _service_span(stages, service, times, staff)) != service
    ):
        instants = [
            VisitPart(_label(n), n, n) for n in (start, end) if n not in span[1:]
        ]
        stages = [s for s in stages if s != service and s.start not in span[1:]]
        stages = sorted([*stages, span, *instants], key=lambda s: order.index(s.start))
        service = span
    return stages, service, [name for name in order if name in skipped - used]


def _service_span(
    stages: list[VisitPart], last: VisitPart, times: pd.DataFrame, staff: pd.Series
) -> VisitPart:
    """The service, among the ``last`` work and the spans between the instants before it.

    It is the span in which the named staff take one visit at a time. Failing that, it
    is one with names such as "seen" and "finished", or else the last if that is a visit's
    only end.
    """
    before = stages[1 : stages.index(last)][::-1]
    instants = [
        s.start for s in itertools.takewhile(lambda s: s.start == s.end, before)
    ]
    pairs = itertools.pairwise([last.end, last.start, *instants])
    spans = [VisitPart(ONLY_ACTIVITY, start, end) for end, start in pairs]
    avoided = [_overlaps_avoided(times[s.start], times[s.end], staff) for s in spans]
    if max(avoided):
        return spans[int(np.argmax(avoided))]
    named = (
        span
        for span in spans
        if _begins_service(span.start) and is_named(span.end, "end", "departure")
    )
    found, ends = next(named, None), ("end", "departure")
    is_clear = is_named(last.end, *ends) and not is_named(last.start, *ends)
    if found is None and len(spans) > 1 and not is_clear:
        readings = " or ".join(f"from {s.start!r} to {s.end!r}" for s in spans[::-1])
        raise ValueError(
            f"a visit's service may be {readings}; call its two columns "
            "'service start' and 'service end'"
        )
    return found or last


def _overlaps_avoided(start: pd.Series, end: pd.Series, staff: pd.Series) -> int:
    """How many fewer spans of one person overlap than by chance; 0 unless most do not."""
    rows = pd.DataFrame({"start": start, "end": end, "staff": staff}).dropna()
    rows = rows.sort_values("start")
    who = pd.factorize(rows["staff"])[0]
    seen, by_chance = (
        int((rows["start"] < rows["end"].groupby(each).shift()).sum())
        for each in (who, np.random.default_rng(0).permutation(who))
    )
    return (by_chance - seen) * (by_chance >= max(4 * seen, _FEWEST_OVERLAPS))


def is_blank_unserved(
    times: pd.DataFrame, service: VisitPart, staff: pd.Series
) -> bool:
    """Whether the visits that ended with no start of their service left without it."""
    order, last = list(times), usual_last(times)
    if order.index(service.end) >= order.index(last):
        return bool(service.end == last)
    return _signs_of_optional(times, service.start, [], staff.notna()) < 0


def _signs_of_optional(
    times: pd.DataFrame, name: Any, earlier: list[Any], is_staffed: pd.Series
) -> int:
    """The signs that visits without a time were served, less those that they were not.

    They are how many have it, whether the others name staff, and the columns' names.
    """
    finished = times[usual_last(times)].notna()
    if earlier:
        finished &= times[earlier].notna().any(axis=1)
    lacking = finished & times[name].isna()
    if not lacking.any():
        return -1
    share = float(lacking.sum() / finished.sum())
    signs = (share > 0.5) - (share < 0.1)
    if is_staffed.any():
        signs += 1 if is_staffed[lacking].mean() > 0.5 else -1
    return signs + any(map(_begins_service, earlier)) - _begins_service(name)


def _begins_service(name: Any) -> bool:
    words = set(words_of(name))
    return (
        bool(is_named(name, "start") or words & _BEGINS_SERVICE) and not words & WAITS
    )


def usual_last(times: pd.DataFrame) -> Any:
    """The last column that most visits have, so not a time of death or of reopening."""
    filled = times.notna().sum()
    return filled.index[filled >= filled.max() / 2][-1]


def _stages(names: list[Any], last: Any) -> list[VisitPart]:
    """Pair "triage start" with "triage end". Of the rest, service ends at ``last``."""
    stages: list[VisitPart] = []
    for before, name in itertools.pairwise([None, *names]):
        follows = bool(stages) and stages[-1].start == before  # an instant, so far
        closes = is_named(name, "end", "departure") and _stem(name) == _stem(before)
        if closes and WAITS & set(words_of(name)):
            if name != names[-2]:  # else its end is the start of the service
                continue
        elif follows and closes and (_stem(name) or len(stages) > 1):
            stages[-1] = VisitPart(_stem(name), before, name)
            continue
        elif follows and name == last:
            stages[-1] = VisitPart(ONLY_ACTIVITY, before, name)
            continue
        stages.append(VisitPart(_label(name) if stages else "arrival", name, name))
    return [stage._replace(name=stage.name or ONLY_ACTIVITY) for stage in stages]


def _stem(name: Any) -> str:
    sides = role_words("start", "end", "arrival", "departure") - {"registration"}
    return " ".join(w for w in words_of(name) if w not in FILLER | sides)


def _label(name: Any) -> str:
    return " ".join(w for w in words_of(name) if w not in FILLER) or str(name)
