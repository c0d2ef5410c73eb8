"""The recent level of a process, where it has drifted from its twin's log."""

from __future__ import annotations

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.twin.discovery.crowding import LoggedDelays
from desim.twin.discovery.features import CaseFeatures
from desim.twin.discovery.moves import VisitTimes, blended
from desim.twin.discovery.stages import find_histories
from desim.twin.discovery.walk import LEAVES, PENDING
from desim.twin.durations import sorted_sample
from desim.twin.forecasting.state import RecentLevel
from desim.twin.histories import Histories, Transition, plain_histories
from desim.twin.hours import weekly_rate
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.simulation.arrivals import batch_sizes
from desim.twin.simulation.chain import Chain, Links

if TYPE_CHECKING:
    from desim.twin.drift import Baseline

_LEAST = 30  # observations that a recent level rests on
_EVIDENCE = 4.0  # the z-score of a change
_EFFECT = 0.2  # its least size, in standard deviations
_OLD_MOVES = 2  # the weight that the older moves from a stage keep


def recent_level(
    before: Baseline,
    times: VisitTimes,
    features: CaseFeatures,
    learned: Mapping[str, LoggedDelays],
) -> RecentLevel:
    """Refit whatever has changed, to the stretch of the log since it did.

    ``learned`` has the delays that a process generates.
    """
    old = before.histories
    histories, changed = _recent_histories(old, times, features, learned)
    if changed and len(times.line.cases) > before.cases:
        # What tells cases apart may have changed too, and this log shows more of it.
        plain = plain_histories(old.routes, old.activities)
        if new := find_histories(
            plain, times, features, before.detail, own_delays=True
        ):
            histories = _recent_histories(new, times, features, learned)[0] or new
    factors, demand = _service_factors(old, times), _demand(before, times.line)
    speeds = {
        name: speed
        for name, delays in learned.items()
        if name in before.paces
        and (speed := before.paces[name].recent_speed(delays)) != 1
    }
    what = [f"what follows {step!r}" for step in changed if isinstance(step, str)]
    what += [f"the service time of {name!r}" for name in factors]
    what += [f"the queue for {name!r}" for name in speeds]
    what += ["the arrival rate"] * (demand != 1)
    notes = [f"the forecast follows the recent level of {', '.join(what)}"] * bool(what)
    return RecentLevel(histories, factors, demand, speeds, tuple(notes))


def _recent_histories(
    old: Histories, times: VisitTimes, features: CaseFeatures, learned: Collection[str]
) -> tuple[Histories | None, list[Any]]:
    """Histories with the recent moves from the steps that changed, and those steps."""
    found, (stage, names) = times.found, features.stages(old)
    chain = Chain(old.routes, old.activities, old)
    scores, steps = np.zeros((len(found.origin), 3)), {}
    for origin, moves in found.by_origin(stage, names):
        if origin is not None and chain.links.get(origin):
            scores[moves] = _move_scores(chain, origin, times, moves)
            if any(chain.steps[link.stage] in learned for link in chain.links[origin]):
                scores[moves, :2] = 0  # a queue's waits rise and fall by themselves
            steps[origin] = moves
    changed = {}
    for step, moves in found.by_origin(found.step, found.names):
        moves = moves[np.isfinite(found.since[moves])]
        moves = moves[np.argsort(found.since[moves], kind="stable")]
        if count := _count_since_change(scores[moves]):
            changed[step] = moves[-count:]
    if not changed:
        return None, []
    return _refitted(old, chain, times, stage, names, steps, changed), list(changed)


def _count_since_change(scores: Array) -> int:
    """How many of the last rows differ most clearly from 0, if any do; by CUSUM.

    With no change, each column has a mean of 0 and a variance of 1 at most.
    """
    counts = np.arange(1, len(scores) + 1)[:, None]
    means = np.abs(scores[::-1].cumsum(axis=0)) / counts
    clear = (counts >= _LEAST) & (means > _EFFECT)
    evidence = (means * np.sqrt(counts) * clear).max(axis=1, initial=0)
    return int(evidence.argmax()) + 1 if evidence.max(initial=0) > _EVIDENCE else 0


def _quantile_scores(low: Array, high: Array) -> Array:
    """Scores of the level and the spread of values, from the quantiles that bound them."""
    drawn = low + (high - low) * np.random.default_rng(0).random(len(low))
    return np.sqrt(12) * np.column_stack([drawn - 0.5, 2 * np.abs(drawn - 0.5) - 0.5])


def _quantiles(distribution: Distribution | None, values: Array) -> Array:
    """The shares below each value and up to it, allowing for rounding; shape (2, n)."""
    sample = sorted_sample(distribution) if distribution else np.zeros(1)
    slack = 1e-3 * (values + 1)
    return np.searchsorted(sample, [values - slack, values + slack]) / len(sample)


def _move_scores(chain: Chain, origin: Any, times: VisitTimes, moves: Codes) -> Array:
    """How the delays and the next steps of some moves differ from a chain's."""
    found, links = times.found, chain.links[origin]
    target, going = found.target[moves], sum(link.share for link in links)
    waits = (target == PENDING) & (found.parent[moves] < 0)
    silence = (times.line.now - found.since[moves]).clip(0) * times.unexplained(moves)
    delay = np.where(target >= 0, np.nan_to_num(times.delay[target]), silence)
    shares = [link.share * _quantiles(link.delay, delay) for link in links]
    low, high = np.sum(shares, axis=0) / going
    scores = _quantile_scores(low, np.where(waits, 1, high))
    scores[(target < 0) & ~waits] = 0
    step, share = _likeliest_step(chain, links)
    went = (target >= 0) & (np.array(found.names)[found.step[target]] == step)
    route = (went - share) / np.sqrt(max(share * (1 - share), 0.05))
    return np.column_stack([scores, route * ((target >= 0) | (target == LEAVES))])


def _likeliest_step(chain: Chain, links: Links) -> tuple[str, float]:
    shares: dict[str, float] = collections.defaultdict(float)
    for link in links:
        shares[chain.steps[link.stage]] += link.share
    return max(shares.items(), key=lambda item: item[1])


def _refitted(
    old: Histories,
    chain: Chain,
    times: VisitTimes,
    stage: Codes,
    names: Sequence[str],
    origins: dict[Any, Codes],
    changed: dict[Any, Codes],
) -> Histories:
    """Histories in which the moves from the ``changed`` steps are the recent ones."""
    before = old.transitions()
    services = {
        old.stages[m.to].step for ms in before.values() for m in ms if m.service
    }

    def fitted(moves: Codes, every: Codes) -> tuple[Transition, ...] | None:
        target = times.found.target[moves]
        if (target == PENDING).any() and not (target >= 0).any():
            return None  # none has gone on yet
        made = times.transitions(
            moves,
            stage,
            names,
            delays=old.activities,
            services=services,
            older=np.setdiff1d(every, moves),
        )
        return tuple(move for move in made if move.to in old.stages)

    of_step = dict(times.found.by_origin(times.found.step, times.found.names))
    pooled = {step: fitted(moves, of_step[step]) for step, moves in changed.items()}
    after = {}
    for origin, usual in before.items():
        if (step := chain.plain_origin(origin)) in changed:
            every = origins.get(origin, changed[step][:0])
            own = np.intersect1d(every, changed[step])
            # A stage with few moves of its own borrows those of its whole step.
            borrowed = pooled[step], _OLD_MOVES + times.prior_weight(own)
            after[origin] = blended(
                (fitted(own, every), len(own)), borrowed, (usual, 1)
            )
    return old.with_transitions(after)


def _service_factors(old: Histories, times: VisitTimes) -> dict[str, float]:
    found, factors = times.found, {}
    for code, visits in groups(found.step):
        visits = visits[np.isfinite(times.work[visits])]
        # Of the last to start, only the short ones have ended.
        work = times.work[visits[np.argsort(times.line.end[found.event[visits]])]]
        if len(work) and (service := old.activities[found.names[code]].service).mean:
            scores = _quantile_scores(*_quantiles(service, work))
            if count := _count_since_change(scores[:, :1]):
                factors[found.names[code]] = float(work[-count:].mean() / service.mean)
    return {name: round(f, 3) for name, f in factors.items() if abs(f - 1) > 0.03}


def _demand(before: Baseline, line: Timeline) -> float:
    rate, spacing = weekly_rate(before.twin.arrivals), before.twin.spacing
    batch = batch_sizes(before.twin.batch).mean
    moments = np.unique(line.arrivals) if batch > 1 else line.arrivals
    gaps = np.diff(rate.total(moments)) * spacing.mean / batch
    # Long gaps are cut short, so that one holiday is not taken for a new level.
    sample = sorted_sample(spacing)
    cut = sample.clip(max=np.quantile(sample, 0.98))
    scores = (gaps.clip(max=cut[-1]) - cut.mean()) / max(cut.std(), 0.1 * spacing.mean)
    count = _count_since_change(scores[:, None])
    if not count:
        return 1.0
    expected = rate.total(line.now) - rate.total(moments[-1 - count])
    came = (line.arrivals > moments[-1 - count]).sum()
    return float(f"{came / expected:.3g}") if came and expected else 1.0
