"""Entities that go round for ever, such as trucks or breaks, as closed populations."""

from __future__ import annotations

from collections.abc import Mapping

from desim.extraction.arrivals import FoundStream
from desim.extraction.errors import ExtractionError
from desim.extraction.states import EXIT, RouteState
from desim.extraction.steps import DELAY
from desim.models.queueing.soundness import reachable


def cut_rounds(
    states: Mapping[int, RouteState], streams: Mapping[int, FoundStream]
) -> dict[int, int]:
    """Let those who never leave do so after each round, and come back as new arrivals.

    Returns their entries, each with the state of the delay before a round, or EXIT.
    """
    onward = {k: list(state.shares) for k, state in states.items()}
    closed = [
        k for k in streams if EXIT not in reachable([k], lambda j: onward.get(j, []))
    ]
    away: dict[int, int] = {}
    ends: set[int] = set()
    for number in closed:
        entry, (at_start, later) = states[number], streams[number]
        if later is not None or not isinstance(at_start, int):
            raise ExtractionError(
                f"the entities of {entry.activity.place!r} keep coming and never leave"
            )
        away[number], first = EXIT, max(entry.shares, key=entry.shares.__getitem__)
        if states[first].activity.kind == DELAY:
            entry.shares = dict(states[first].shares)
            before = [
                k
                for k, state in states.items()
                if k != first
                and _is_free_delay(state)
                and state.shares.keys() == entry.shares.keys()
            ]
            away[number] = before[0] if before else EXIT
            ends.update(before or entry.shares)
        else:
            ends.update(entry.shares)
    for number, state in states.items():
        if number not in streams:
            leaving = sum(state.shares.pop(k) for k in ends & state.shares.keys())
            if leaving:
                state.shares[EXIT] = state.shares.get(EXIT, 0.0) + leaving
    return away


def _is_free_delay(state: RouteState) -> bool:
    return state.activity.kind == DELAY and not state.activity.held
