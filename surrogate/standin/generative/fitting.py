"""From recorded passages to a D-GGMM process."""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.core.types import Array
from desim.substitution.effects.signals import lost_signals
from desim.substitution.runs import RecordedRun, Recording
from surrogate.standin.effects.explaining import (
    explain,
    explain_interrupts,
    uninterrupted,
)
from surrogate.standin.effects.matching import RecordedEffects, Sampled
from surrogate.standin.fidelity.checking import (
    check_fit,
    worth_at_any_load,
    worth_on_records,
)
from surrogate.standin.generative import calibration, residuals
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative.classes import Trait, encoded, find_traits
from surrogate.standin.generative.designs import recorded_designs
from surrogate.standin.generative.events import Events, EventWindows
from surrogate.standin.generative.fitted import LearnedProcess
from surrogate.standin.generative.step import STRATA
from surrogate.standin.generative.structure import fit_columns
from surrogate.standin.inputs import TrainingOptions
from surrogate.standin.run import Seen

FEWEST = 200  # passages that must have been seen to their end
FEWEST_CAPPED = 20  # entries at the instant of a departure, which show a cap on work
SAMPLE = 8_000  # passages from which classes and effects are learned
SPELL = 100  # arrivals over which a recorded load is measured


def fit(
    recording: Recording, options: TrainingOptions, *, period: float | None = None
) -> LearnedProcess:
    """Learn a part, and note what of it is not reproduced.

    With a ``period``, it follows only cycles of the clock that repeat within that.
    """
    from surrogate.standin.generative.training import train

    runs = [run for run in recording.runs if run.passages]
    by_model: dict[Model | None, list[RecordedRun]] = collections.defaultdict(list)
    for run in runs:
        by_model[run.model].append(run)
    recorded, parameters = recorded_designs(by_model)
    numbers = {model: number for number, model in enumerate(by_model)}
    designs = [numbers[run.model] for run in runs]
    events = [Events.of(run) for run in runs]
    pooled = _observed_scales(runs, events)
    scales = [recorded[design].structure.time_scales(pooled) for design in designs]
    traits, recorded_effects, reproduced = _classes_and_effects(
        recording, runs, events, scales
    )
    expected = residuals.expected_departures(events, designs)
    frequencies = residuals.frequencies(events, expected)
    classes = [encoded(run.passages, traits) for run in runs]
    mixes = _mixes(classes, events, scales)
    if period:
        frequencies = sorted({round(f * period) / period for f in frequencies} - {0})
    windows = EventWindows.of(
        events,
        classes,
        [np.array([*own, *frequencies]) for own in scales],
        bool(mixes),
        np.random.default_rng(options.seed),
    )
    structures = [each.structure for each in recorded]
    columns, summaries = (
        fit_columns(structures),
        residuals.run_summaries(events, expected),
    )
    weights, nats = train(windows, structures, columns, designs, summaries, options)
    interrupt_effects, also = explain_interrupts([*recording])
    until = (
        1.1 * max(run.end for run in runs) if frequencies and not period else math.inf
    )
    made = LearnedProcess(
        *(weights, columns, recorded, parameters, pooled, frequencies, until),
        *(traits, recorded_effects, interrupt_effects, []),
    )
    made.mixes = mixes
    made.saw_cap = sum(int(np.isin(*r.times()).sum()) for r in runs) >= FEWEST_CAPPED
    made.describe_part(recording)
    made.effects = sorted(reproduced | also, key=repr)
    made.findings.obstacles |= lost_signals(recording, made.effects)
    made.seen = _traffic(runs, events, scales).within(recording)
    made.notes.append(
        f"It is {made.summary()}, trained on {sum(len(r.passages) for r in runs):,} "
        f"passages. Its latent variable carries {nats:.2g} nats a run."
    )
    if not (made.findings.shared or made.findings.obstacles):
        made.flaws = check_fit(made, runs, recording.part, _ADVICE)
    made.saturates = calibration.bottleneck_is_capacity(events, scales)
    # Of several graphs, a model must say which it means, and then gets a pilot run.
    own = worth_on_records(made, runs) if made.graphs == 1 else math.inf
    made.worth = worth_at_any_load(own)
    made.forget_pilots()
    return made


_ADVICE = "Record more passages, with spells=True, or name what sets entities apart"


def _crowds(events: Events) -> Any:
    """How many each entity found inside."""
    return events.counts[events.kinds == o.ARRIVAL] - 1


def _observed_scales(
    runs: Sequence[RecordedRun], events: Sequence[Events]
) -> tuple[float, float]:
    """The raw time and the bottleneck's time: the line of stays against crowds found."""
    stays = np.concatenate([np.diff(run.times(), axis=0)[0] for run in runs])
    crowds, known = np.concatenate([*map(_crowds, events)]), ~np.isnan(stays)
    stays, crowds = stays[known], crowds[known]
    if not stays.any():
        raise ValueError("every stay is zero, so there is nothing to learn")
    slope = np.cov(stays, crowds)[0, 1] / crowds.var() if crowds.var() else 0.0
    slope = float(np.clip(slope, 0, 0.95 * stays.mean() / max(crowds.mean(), 1e-9)))
    return float(stays.mean() - slope * crowds.mean()), slope


def _classes_and_effects(
    recording: Recording,
    runs: Sequence[RecordedRun],
    events: Sequence[Events],
    scales: Sequence[tuple[float, float]],
) -> tuple[list[Trait], RecordedEffects, set[tuple[str, Any]]]:
    """What is learned from a sample of the passages."""
    every = [(r, i) for r, run in enumerate(runs) for i in range(len(run.passages))]
    step = len(every) // SAMPLE + 1  # in stretches, so that neighbours stay together
    starts = np.random.default_rng(0).random(len(every) // 20 + 1) * step < 1
    picks = [pick for n, pick in enumerate(every) if starts[n // 20]]
    sample = [uninterrupted(runs[r].passages[i]) for r, i in picks]
    effects, reproduced = explain(sample, [hash(runs[r].model) for r, _ in picks])
    ended = [n for n, passage in enumerate(sample) if passage.whole]
    traits = find_traits(
        [sample[n] for n in ended],
        [effects[n] for n in ended],
        np.array([picks[n][0] for n in ended]),
        recording.features if isinstance(recording.features, list) else [],
        [*recording],
    )
    crowds = [np.log1p(_crowds(each)).tolist() for each in events]
    numbers = encoded(sample, [each for each in traits if not each.levels]).tolist()
    sampled = []
    for passage, own, (r, i), rest in zip(sample, effects, picks, numbers, strict=True):
        key = tuple(passage.traits.get(each.name) for each in traits if each.levels)
        situation = crowds[r][i], *rest
        sampled.append(Sampled(passage, own, key, situation, scales[r][0], runs[r].end))
    return traits, RecordedEffects.of(sampled), reproduced


def _mixes(
    classes: Sequence[Array],
    events: Sequence[Events],
    scales: Sequence[tuple[float, float]],
) -> list[list[float]]:
    """If the classes must be pooled, each column's least and greatest mean in a crowd."""
    crowds = [max(int(np.median(each.counts)), 1) for each in events]
    in_service = [
        raw_time / o.typical_gap(count, np.array([raw_time, bottleneck]))
        for count, (raw_time, bottleneck) in zip(crowds, scales, strict=True)
    ]
    if np.median(in_service) <= STRATA:
        return []
    means = [
        part.mean(axis=0)
        for own, count in zip(classes, crowds, strict=True)
        for part in np.array_split(own, max(len(own) // count, 1))
    ]
    return [[float(min(column)), float(max(column))] for column in np.transpose(means)]


def _traffic(
    runs: Sequence[RecordedRun],
    events: Sequence[Events],
    scales: Sequence[tuple[float, float]],
) -> Seen:
    """The range of loads over spells of arrivals, and the largest crowd."""
    loads = []
    for run, (raw_time, bottleneck) in zip(runs, scales, strict=True):
        entered, own = run.times()[0], bottleneck or raw_time
        count = min(SPELL, len(entered) - 1)
        spans = entered[count:] - entered[: len(entered) - count]
        loads += [count * own / span for span in spans[spans > 0][:: SPELL // 10]]
    crowd = max(int(each.counts.max()) for each in events)
    return Seen(
        float(max(loads, default=math.inf)),
        crowd,
        float(min(loads, default=0)),
    )
