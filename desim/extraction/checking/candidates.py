"""Choosing among the ways to read traced runs, and refusing a network that is wrong."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from desim.extraction.checking.causes import clear_dependence, refusal
from desim.extraction.checking.comparison import NetworkCheck, compare
from desim.extraction.checking.report import check_report
from desim.extraction.designs import TracedDesign
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.building import Candidate, build
from desim.extraction.estimation.steps import Reading
from desim.tracing.itineraries import BORN, ENTITY, INSIDE, REQUESTED, Itineraries

MOST_UNLIKE = 50  # entities that never leave, and each have times of their own
MOST_ONE_BY_ONE = 1_000  # entities of a model with no randomness


def best_candidate(
    designs: Sequence[TracedDesign], warm_up: float, seed: int
) -> Candidate:
    """The network of the reading that fits these runs best, at the first's capacities."""
    own = designs[0].runs
    readings = [Reading()]
    if any(map(_has_first_delays, own)):
        readings.append(Reading(from_birth=False))
    if len({g.stream for run in own for g in run.groups if not g.is_downtime}) > 1:
        readings.append(Reading(by_stream=False))
    if looping := min(map(_never_leaving, own)):
        readings += [Reading(one_by_one=True)] * (1 < looping <= MOST_UNLIKE)
        readings.append(Reading(in_rounds=False))
    is_fixed = all(
        np.array_equal(r.visits[:, :5], own[0].visits[:, :5], True) for r in own
    )
    if is_fixed and len(own) > 1 and len(own[0].entities) <= MOST_ONE_BY_ONE:
        readings.append(Reading(from_birth=False, is_timetable=True, in_rounds=False))
    found, errors = [], []
    for reading in readings:
        try:
            candidate = build(designs, warm_up, reading)
            if len(readings) == 1:
                return candidate
            check = compare(candidate, designs, math.inf, seed)
        except ExtractionError as error:
            errors.append(error)
        else:
            if check.worst < (1e-3 if is_fixed else 0.75):
                return candidate
            found.append((check.worst, candidate))
    if not found:
        raise errors[0]
    return min(found, key=lambda pair: pair[0])[1]


def checked(
    candidate: Candidate, designs: Sequence[TracedDesign], fitted_to: float, seed: int
) -> NetworkCheck:
    """As ``compare``, but a difference beyond chance and the tolerance is refused.

    So is a time or a choice that depends on a queue or the clock.
    """
    check = compare(candidate, designs, fitted_to, seed)
    for failure in check.failures:
        report = check_report(check, candidate)
        raise ExtractionError(refusal(candidate, failure), report)
    if cause := clear_dependence(candidate):
        raise ExtractionError(cause, check_report(check, candidate))
    return check


def _never_leaving(run: Itineraries) -> int:
    """How many entities are there from the start to the end."""
    return int(run.entities[run.entities[:, BORN] == 0, INSIDE].sum())


def _has_first_delays(run: Itineraries) -> bool:
    """Whether any entity lets time pass before its first request."""
    entities = run.visits[:, ENTITY].astype(int)
    at_once = entities[run.visits[:, REQUESTED] == run.entities[entities, BORN]]
    return len(np.unique(at_once)) < len(np.unique(entities))
