"""A surrogate that learns from many runs of an extracted network, and a few real ones."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from desim.core.errors import DesimWarning
from desim.core.estimation.intervals import moments
from desim.core.estimation.statistics import Mean
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from surrogate.encoding.encoders import ParameterEncoder
from surrogate.learning.distillation.correction import fit_correction
from surrogate.learning.distillation.teacher import Teacher
from surrogate.learning.distillation.traced_plan import TracedPlan
from surrogate.metamodels.base import judged_by
from surrogate.metamodels.data.common_numbers import independent_designs
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.fit import fit
from surrogate.metamodels.heads.mean.regression import Regression
from surrogate.nn.training import seeded_torch

COMPILED_FOR_EACH_REAL, MOST_VISITS = 150, 3e8
DESIGNS = 600  # at which the network runs, the real ones included
FEWEST_RUNS, MOST_RUNS = 30, 1_000  # of the network, at each design
CLEARLY_WORSE = 2.5  # standard errors


def through_network(
    plan: TracedPlan, options: Mapping[str, Any]
) -> tuple[Any, list[str]]:
    """The surrogate, given the options of ``fit``; or None, and a note that says why."""
    refusal, seed = plan.refusal, options["seed"]
    if plan.traced is not None and plan.encoder is not None:
        try:
            teacher = Teacher.fit(plan.traced, options["outputs"], seed)
            real = plan.samples
            more = max(DESIGNS - len(real.models), 1)
            designs = plan.space.sample(
                more, seed=derive_seed(seed, "compiled designs")
            )
            distillation = Distillation(teacher, designs, plan.encoder, options)
            return distillation.train(real, must_gain=True), []
        except ExtractionError as error:
            refusal = error.cause
    return None, [f"No network was extracted: {refusal}."] * bool(refusal)


@dataclasses.dataclass(frozen=True)
class Distillation:
    """How a surrogate is trained: a teacher, its designs, and options of ``fit``."""

    teacher: Teacher
    designs: Sequence[Model]
    encoder: ParameterEncoder
    options: Mapping[str, Any]

    def train(self, real: Samples, *, must_gain: bool = False) -> Any:
        """Train on corrected runs of the network. The real runs give the intervals.

        With ``must_gain``, it raises ``ExtractionError`` if the real runs alone would
        predict held-out designs better.
        """
        seed, rng = self.options["seed"], np.random.default_rng(self.options["seed"])
        models = list(dict.fromkeys([*real.models, *self.designs]))
        total = COMPILED_FOR_EACH_REAL * real.counts.sum()
        total = min(total, MOST_VISITS / self.teacher.visits)
        n = int(np.clip(total / len(models), FEWEST_RUNS, MOST_RUNS))
        tables = self.teacher.runs(models, n, derive_seed(seed, "network"))
        points = self.encoder.encode(models).whole.numpy()
        own = np.zeros(len(real.models), dtype=bool)
        own[independent_designs(real)] = True
        left_out, shared, is_off = {}, {}, bool(self.teacher.family.doubt)
        for name, table in tables.items():
            tables[name], left_out[name], variance = _corrected(
                table, np.where(own[:, None], real.table(name), np.nan), points, is_off
            )
            tables[name] = self.teacher.regressions[name].within_support(
                tables[name], rng
            )
            # The error of its inputs, and what the correction may miss, in label noises.
            runs = real.counts[own]
            shared[name] = float((2 / runs.sum() + variance) / np.mean(1 / runs))
        if must_gain:
            _require_gain(real, left_out, self.options)
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            net = fit(Samples(models, tables, engine=real.engine), **self.options)
        net = judged_by(net, real, np.flatnonzero(own), shared, self.train)
        note = (
            f"It was trained on {n * len(models):,} runs of a network that was extracted "
            "from traces. The real runs corrected those, and gave these errors."
        )
        net.report = dataclasses.replace(net.report, notes=[*net.report.notes, note])
        return net


def _corrected(
    table: Array, real: Array, points: Array, is_off: bool
) -> tuple[Array, Array, float]:
    """The network's runs (m, n), moved towards the real ones of the first k designs.

    It also returns each of those designs' mean without its own real runs, and the
    variance of the error that is left, in those of a run.
    """
    counts, means, variances = moments(table)
    real_counts, real_means, _ = moments(np.where(np.isfinite(real), real, np.nan))
    sd = np.sqrt(np.nan_to_num(variances))
    # A rare event's spread is too poorly known to weigh a design by.
    sd = np.maximum(sd, 0.1 * sd.mean() + 1e-12)
    k = len(real)
    noise = 1 / np.maximum(real_counts, 1) + 1 / np.maximum(counts[:k], 1)
    levels = stats.rankdata(np.nan_to_num([means, sd]), axis=1).T
    found = fit_correction(
        points, levels, (real_means - means[:k]) / sd[:k], noise, is_off
    )
    shifts = (found.shifts * sd)[:, None]
    if np.nanmin(table) >= 0:  # a factor keeps the zeros, and the sign
        shifts = shifts * table / np.where(means > 0, means, 1.0)[:, None]
    return table + shifts, means[:k] + found.left_out * sd[:k], found.variance


def _require_gain(
    real: Samples, predicted: Mapping[str, Array], options: Mapping[str, Any]
) -> None:
    """Compare with the regression that the real runs alone give, on held-out designs."""
    names, seed = list(predicted), options["seed"]
    with (
        warnings.catch_warnings(action="ignore"),
        seeded_torch(seed, options["device"]),
    ):
        proportional = dict.fromkeys(names, False)
        data = Dataset.prepare(real, proportional, structure="fixed", seed=seed)
        plain, forecasts = Regression.fit(
            data,
            list(map(Mean, names)),
            epochs=options["epochs"],
            device=options["device"],
        )
    scores = {}
    for k, name in enumerate(names):
        labels = data.labels.of(Mean(name))[0][data.held]
        theirs = plain.read(forecasts[:, k].numpy(), k).value
        losses = (predicted[name][data.held] - labels) ** 2 - (theirs - labels) ** 2
        losses = losses[np.isfinite(losses)]
        if len(losses) > 1 and losses.std() > 0:
            scores[name] = losses.mean() / losses.std() * math.sqrt(len(losses))
    worst = max(scores, key=scores.__getitem__, default=None)
    if worst and (scores[worst] > CLEARLY_WORSE or np.mean([*scores.values()]) > 1):
        raise ExtractionError(f"it does not lower the held-out error of {worst!r}")
