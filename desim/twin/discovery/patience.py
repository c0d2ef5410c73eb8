"""Find the cases that give up waiting for staff, and how long they will wait."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from desim.core.types import Array
from desim.inputs.distributions import Empirical
from desim.twin.discovery.delays import Idleness
from desim.twin.discovery.moves import VisitTimes
from desim.twin.log.timeline import Codes
from desim.twin.parts import UNSERVED
from desim.twin.routes import Routes, leaving

if TYPE_CHECKING:
    from desim.twin.model import Twin

_FEWEST = 5  # cases that gave up
_VALUES = 400


def with_patience(twin: Twin, times: VisitTimes) -> Twin:
    """A twin in which the cases that left a queue for busy staff join it, and may leave.

    Their last step takes no time, and comes in place of the service. Those that left
    while staff were idle keep their route.
    """
    routes, found = Routes.of(twin), times.found
    in_blocks = set().union(*routes.contents.values())
    for last, exit_ in twin.activities.items():
        origins = [step for step, shares in twin.routing.items() if shares.get(last)]
        if exit_.service.mean or leaving(routes.after(last)) < 0.95 or not origins:
            continue
        origin = max(origins, key=lambda step: twin.routing[step][last])
        shares = dict(twin.routing[origin])
        name = max(shares, key=lambda step: shares[step] * (step != last))
        activity = twin.activities.get(name)
        if not activity or name == last or name in in_blocks or activity.helpers:
            continue
        if not (activity.pools and all(twin.pools[p].size for p in activity.pools)):
            continue
        gone, served = (_visits(times, origin, step) for step in (last, name))
        idleness = Idleness(times.line.staffed, twin.pools, times.team)
        left, ready = (
            times.line.start[found.event[gone]],
            found.ready[found.event[gone]],
        )
        queued = left - np.maximum(idleness.latest_for(activity, left), ready)
        waited = times.hours.most[found.event[served]] - times.delay[served]
        count = int((queued > 0).sum())
        by_chance = stats.binom.sf(count - 1, len(gone), np.mean(waited > 0))
        if count < _FEWEST or (last != UNSERVED and by_chance > 1e-4):
            continue
        moved = shares[last] * count / len(gone)
        shares |= {last: shares[last] - moved, name: shares[name] + moved}
        patience = _kaplan_meier(queued[queued > 0], waited[waited > 0])
        activity = dataclasses.replace(activity, patience=patience, unserved=last)
        twin = twin.replace(
            activities={**twin.activities, name: activity},
            routing={
                **twin.routing,
                origin: {s: p for s, p in shares.items() if p > 1e-9},
            },
        )
    return twin


def _visits(times: VisitTimes, origin: str, step: str) -> Codes:
    """The visits to a step that came right after another."""
    found = times.found
    before = np.append(found.step, -1)[found.origin[found.moves_into()]]
    return np.flatnonzero(
        (found.step == found.names.index(step)) & (before == found.names.index(origin))
    )


def _kaplan_meier(gave_up: Array, served: Array) -> Empirical:
    """The patience that some waits show. Past the longest, it has their mean hazard."""
    curve = stats.ecdf(stats.CensoredData(gave_up, right=served)).sf
    hazard = len(gave_up) / (gave_up.sum() + served.sum())
    shares = 1 - (np.arange(_VALUES) + 0.5) / _VALUES
    at = np.searchsorted(-curve.probabilities, -shares).clip(
        max=len(curve.quantiles) - 1
    )
    beyond = np.log(np.maximum(curve.probabilities[-1] / shares, 1)) / hazard
    return Empirical([float(f"{x:.5g}") for x in curve.quantiles[at] + beyond])
