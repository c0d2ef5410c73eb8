"""The likelihood of the observed data at any design, from a surrogate of the model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from desim.core.errors import DesimWarning
from desim.core.estimation.input_uncertainty import runs_of_data
from desim.core.estimation.intervals import normal_quantile, standardized_moment
from desim.core.estimation.statistics import Mean, Statistic, Variance, bounds_of
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.types import Array
from surrogate.learning.inference.observed import ObservedData, ObservedFigure, stacked
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.ggmm import GGMM, log_density
from surrogate.metamodels.predictor import answer

FREEDOM = 25  # Student's tails, since a standard error is itself an estimate
_STUDIES, _RUNS = 300, 30  # generated, to see how the errors of figures go together
_LONG_STUDIES = 45  # the same runs in fewer studies, long enough to show a tail
_SHAPE_ERROR = 1.5  # for a GGMM's error in the shape, beside that in the level
_DENSITY_ERROR = 1.25  # on a posterior's variance, since the density is a learned one
_EVIDENCE_OF_OTHER_DAYS = 3.0  # a log likelihood ratio
_SPREAD_ERROR = 0.25  # of the logarithm of a variance that a GGMM gives


class Likelihood:
    """Log likelihoods of designs, which allow for the surrogate's own error.

    Args:
        net: A GGMM of the outputs; for means alone, a GMM will do.
        runs: Those that it was trained on.
        centre: A design that fits about as well as any, if one is known yet.
    """

    def __init__(
        self, net: Any, data: ObservedData, runs: Samples, centre: Model | None
    ) -> None:
        self.net, self.data = net, data
        # No density was learned beyond the most extreme run, and it may be zero there.
        self._raw = {
            name: column.clip(np.nanmin(runs.table(name)), np.nanmax(runs.table(name)))
            for name, column in data.raw.items()
        }
        self._correlations = [np.eye(len(data.figures))]
        self._inherited = dict.fromkeys(data.outputs, 0.0)
        self._weight = 1.0
        self._error_ratios: dict[Statistic, float] = {}
        if centre is not None and isinstance(net, GGMM):
            self._learn_from_runs(centre, runs.models[0])
            self._raw = stacked(self._same_days(centre))
        else:  # which outputs are of the same days is not known yet
            self._raw = stacked([{name: self._raw[name]} for name in data.raw])

    def __call__(self, designs: Sequence[Model]) -> Array:
        """The log likelihood of each design, up to a constant."""
        total = np.zeros(len(designs))
        if self.data.figures:
            total += self._of_figures(designs)
        if self.data.raw:
            total += self._weight * log_density(self.net, designs, self._raw).sum(1)
        return total

    def misfits(self, designs: Sequence[Model]) -> tuple[Array, Array]:
        """For each summary, the designs' values, and the data's distance in errors."""
        values, gaps, errors = self._compared(designs, self.data.summaries)
        return values, gaps / np.hypot(*errors)

    def limited_by_runs(self, design: Model) -> list[Statistic]:
        """The summaries of which the surrogate is less sure than the data are."""
        summaries = self.data.summaries
        observed, own = self._compared([design], summaries)[2][:, 0]
        return [summaries[i].statistic for i in np.flatnonzero(own > observed)]

    def spread_misfits(self, design: Model) -> dict[str, float]:
        """For each output with observations, how many errors their variance is off."""
        found = {}
        for name, column in self.data.raw.items():
            known, statistic = column[~np.isnan(column)], Variance(name)
            own = (
                answer(self.net, [design], [statistic]).predictions[statistic].value[0]
            )
            if known.var() and own:
                kurtosis = max(standardized_moment(known[None], 4)[0], 9.0)
                error = np.hypot(np.sqrt((kurtosis - 1) / len(known)), _SPREAD_ERROR)
                found[name] = float(np.log(known.var(ddof=1) / own) / error)
        return found

    def _same_days(self, centre: Model) -> list[dict[str, Array]]:
        """The observations, in groups that were made on the same days.

        Lists of one length may be of other days, or in another order. Taken as pairs,
        they would then seem to contradict how the model's outputs go together.
        """

        def fit(columns: dict[str, Array]) -> float:
            return float(log_density(self.net, [centre], columns).sum())

        groups: list[dict[str, Array]] = []
        for name, column in self._raw.items():
            own = {name: column}
            gains = [fit(group | own) - fit(group) - fit(own) for group in groups]
            if gains and max(gains) > -_EVIDENCE_OF_OTHER_DAYS:
                groups[int(np.argmax(gains))] |= own
            else:
                groups.append(own)
        return groups

    def _of_figures(self, designs: Sequence[Model]) -> Array:
        """Figures may come from the same days or from others, so both are allowed for."""
        _, gaps, (observed, own) = self._compared(designs, self.data.figures)
        k, either = gaps.shape[1], []
        for correlation in self._correlations:
            covariance = correlation * observed[:, :, None] * observed[:, None]
            factor = np.linalg.cholesky(covariance + own[..., None] ** 2 * np.eye(k))
            distance = (np.linalg.solve(factor, gaps[..., None]) ** 2).sum(axis=(1, 2))
            size = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
            either.append(-size - (FREEDOM + k) / 2 * np.log1p(distance / FREEDOM))
        return special.logsumexp(either, axis=0)

    def _compared(
        self, designs: Sequence[Model], figures: Sequence[ObservedFigure]
    ) -> tuple[Array, Array, Array]:
        """Values (m, k), the figures less those, and both sides' errors, (2, m, k)."""
        answers = answer(self.net, designs, [each.statistic for each in figures])
        columns = []
        for figure in figures:
            statistic = figure.statistic
            prediction = answers.predictions[statistic]
            own = prediction.uncertainty
            if statistic in self._error_ratios:  # that is the error of the mean
                own = own * self._error_ratios[statistic]
            elif not isinstance(statistic, Mean):
                errors = answers.held_out[statistic].measured(statistic)
                own = errors.half_widths(prediction, 0.8)[0] / normal_quantile(0.8)
            gap, error, own = _linked(figure, prediction, own.clip(1e-9, 1e9))
            inherited = (
                self._inherited[statistic.output] * error / (figure.error or 1.0)
            )
            columns.append([prediction.value, gap, error, np.hypot(own, inherited)])
        table = np.stack(columns, axis=2)
        return table[0], table[1], table[2:]

    def _learn_from_runs(self, centre: Model, model: Model) -> None:
        """Generate runs at one design, for what hardly changes across the posterior.

        ``model`` is a real one, for the error that it has if it was itself fitted.
        """
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            runs = self.net.sample(centre, _STUDIES * _RUNS, seed=0, extrapolate=True)
        for name in self.data.outputs:
            data_runs = runs_of_data([model], name)[0]
            self._inherited[name] = float(runs[name].std() / np.sqrt(data_runs))
        for statistic, _, _ in self.data.figures:
            if isinstance(statistic, Mean):
                continue
            drawn = runs[statistic.output].reshape(_LONG_STUDIES, -1)
            own, of_mean = (
                self._noise(each, centre, drawn)
                for each in (statistic, Mean(statistic.output))
            )
            if own and of_mean:
                self._error_ratios[statistic] = _SHAPE_ERROR * own / of_mean
        if len(self.data.figures) > 1:
            estimates = [
                bounds_of(each, runs[each.output].reshape(_STUDIES, _RUNS))[0]
                for each, _, _ in self.data.figures
            ]
            with np.errstate(invalid="ignore", divide="ignore"):
                correlation = 0.98 * np.nan_to_num(np.corrcoef(estimates))
            np.fill_diagonal(correlation, 1.0)
            self._correlations.append(correlation)
        # The surrogate errs alike for every observation, in the density's level and in
        # its shape, so they count for fewer.
        for name, column in self.data.raw.items():
            mean = answer(self.net, [centre], [Mean(name)]).predictions[Mean(name)]
            own = (mean.uncertainty / mean.support.slope(mean.value))[0]
            share = (own**2 + self._inherited[name] ** 2) / (runs[name].var() or np.inf)
            inflation = self.data.inflation[name] + share * np.isfinite(column).sum()
            self._weight = min(self._weight, 1 / (_DENSITY_ERROR * inflation))

    def _noise(self, statistic: Statistic, design: Model, studies: Array) -> float:
        """The standard deviation, after its link, of a statistic over some studies.

        The surrogate knows a statistic from as many runs as it knows the mean, so their
        errors are in the ratio of these. Held-out labels of a few runs cannot show that.
        """
        found = answer(self.net, [design], [statistic]).predictions[statistic]
        slope = found.support.slope(found.value)[0]
        return float(slope * bounds_of(statistic, studies)[0].std())


def _linked(
    figure: ObservedFigure, prediction: Prediction, own: Array
) -> tuple[Array, Array, Array]:
    """A figure less the predictions, its error, and theirs, on the scale that suits.

    A low mean of skewed values comes with a low standard error, which a logarithm
    undoes. Near a bound it would distort, so there the values are taken as they are.
    """
    support, value, ones = prediction.support, np.array(figure.value), np.ones_like(own)
    error = figure.error * support.slope(value)
    if support.low < value < support.high and error < 0.5:
        return support.link(value) - support.link(prediction.value), error * ones, own
    own = own / support.slope(prediction.value)
    return value - prediction.value, figure.error * ones, own.clip(min=1e-12)
