"""The designs that a surrogate did not train on: its forecasts beside their runs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Mean, Probability, Statistic
from desim.core.io.report import Report
from desim.core.types import Array
from surrogate.metamodels.calibration import Errors, Prediction
from surrogate.metamodels.data.labels import Labels
from surrogate.storage import Arrays

NOISY = 0.5  # labels are noisy if they explain this share of the squared errors


class HeldOut:
    """Forecasts of shape (designs, slots, columns), and the labels of those designs.

    ``at_least_sd`` goes to their ``Errors``. ``rare_sizes`` is that of the labels of
    all the training designs. ``learned_alike`` says that those labels are of the same
    kind as these, so that a regressor's posterior is about the same truth.
    """

    def __init__(
        self,
        forecasts: Array,
        labels: Labels,
        *,
        at_least_sd: bool,
        rare_sizes: Mapping[str, float],
        learned_alike: bool = False,
    ) -> None:
        self.forecasts, self.labels, self.at_least_sd = forecasts, labels, at_least_sd
        self.rare_sizes, self.learned_alike = dict(rare_sizes), learned_alike
        self._errors: dict[Statistic, Errors] = {}

    def errors(self, statistic: Statistic, read: Callable[[], Prediction]) -> Errors:
        """The errors for a statistic, measured on first use."""
        if statistic not in self._errors:
            labels = self.labels
            errors = Errors.measure(
                read(),
                *labels.of(statistic),
                common=labels.common,
                shared=labels.shared.get(statistic.output, 0.0),
                inherited=labels.inherited(statistic.output),
            )
            runs = max(float(np.median(labels.counts(statistic.output))), 2.0)
            self._errors[statistic] = dataclasses.replace(
                errors,
                shared_runs=runs if labels.common else math.inf,
                at_least_sd=self.at_least_sd,
                by_posterior=errors.by_posterior and self.learned_alike,
            )
        return self._errors[statistic]

    def measured(self, statistic: Statistic) -> Errors:
        """The errors for a statistic, once ``errors`` has measured them."""
        return self._errors[statistic]

    def estimate(
        self, statistic: Statistic, prediction: Prediction, level: float
    ) -> Estimate:
        """A prediction with its interval, once ``errors`` has measured the statistic."""
        errors = self._errors[statistic]
        low, high = errors.interval(prediction, level)
        if errors.why_unbounded(level):
            return Estimate(prediction.value, low, high, 0, level)
        # An event that no held-out run showed may still be this likely.
        unseen = 3 / self.labels.counts(statistic.output).sum()
        if isinstance(statistic, Probability):
            low, high = (low - unseen).clip(min=0), (high + unseen).clip(max=1)
        elif isinstance(statistic, Mean):
            margin = unseen * abs(self.rare_sizes.get(statistic.output, 0.0))
            support = prediction.support
            if margin:
                low = (low - margin).clip(min=support.low * prediction.unit)
                high = (high + margin).clip(max=support.high * prediction.unit)
        return Estimate(prediction.value, low, high, 0, level)

    def report(self, title: str, predictions: Mapping[Statistic, Prediction]) -> Report:
        """Errors beside the noise, with what a reader must know about the intervals."""
        rows = [
            self._row(statistic, prediction)
            for statistic, prediction in predictions.items()
        ]
        notes = [
            "Error is the mean distance from the simulated label. Noise is how far a "
            "label is from the truth, so even a perfect surrogate shows that error. "
            "Half-width is the median for a 95% interval."
        ]
        errors = [self._errors[statistic] for statistic in predictions]
        if unbounded := [s for s in predictions if self._errors[s].why_unbounded(0.95)]:
            reason = self._errors[unbounded[0]].why_unbounded(0.95)
            which = f" for the {unbounded[0]}" if len(unbounded) < len(errors) else ""
            notes.append(f"The intervals{which} are unbounded: {reason}.")
        elif any(not (e.noise_share < NOISY or e.by_posterior) for e in errors):
            notes.append(
                "The intervals are conservative, because the labels' noise is large or "
                "unknown. Tighten them with calibrate() on designs with many runs."
            )
        if any(each.by_posterior for each in errors):
            notes.append(
                "Where the errors are mostly noise and agree with the Gaussian process, "
                "the interval is that of its posterior."
            )
        return Report(
            f"{title}, on {len(self.forecasts)} held-out designs", rows, notes
        )

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        labels, arrays = self.labels, {"held.forecasts": self.forecasts}
        for k, name in enumerate(labels.runs):
            arrays[f"held.runs.{k}"] = labels.runs[name]
            arrays[f"held.moments.{k}"] = labels.moments[name]
        names = "averaged", "common", "shared", "data_runs"
        settings = {name: getattr(labels, name) for name in names}
        return {
            "outputs": list(labels.runs),
            "at_least_sd": self.at_least_sd,
            "learned_alike": self.learned_alike,
            "rare_sizes": self.rare_sizes,
            **settings,
        }, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> HeldOut:
        """What ``state`` described."""
        runs, moments = {}, {}
        for k, name in enumerate(settings["outputs"]):
            runs[name] = arrays[f"held.runs.{k}"]
            moments[name] = arrays[f"held.moments.{k}"]
        shared = {name: settings[name] for name in ("averaged", "common", "shared")}
        labels = Labels(
            runs, moments, **shared, data_runs=settings.get("data_runs", {})
        )
        return cls(
            arrays["held.forecasts"],
            labels,
            at_least_sd=settings.get("at_least_sd", False),
            rare_sizes=settings.get("rare_sizes", {}),
            learned_alike=settings.get("learned_alike", False),
        )

    def _row(self, statistic: Statistic, prediction: Prediction) -> dict[str, Any]:
        labels, noise = self.labels.of(statistic)
        self.errors(statistic, lambda: prediction)
        found = self.estimate(statistic, prediction, 0.95)
        error, size = _mean(np.abs(labels - prediction.value)), _mean(np.abs(labels))
        return {
            "statistic": str(statistic),
            "typical": _mean(labels),
            "error": error,
            "noise": math.sqrt(2 / math.pi) * _mean(np.sqrt(noise)),
            "error %": 100 * error / size if size else 0.0,
            "half-width": float(np.median(found.high - found.low) / 2),
        }


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan
