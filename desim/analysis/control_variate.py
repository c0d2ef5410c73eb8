"""Control variates: reducing variance by regression on outputs whose means are known."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desim.analysis.data import as_array, report_missing
from desim.analysis.dependence import dependence_inflation
from desim.analysis.warnings import ControlWarning
from desim.core.errors import fraction, warn
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.intervals import (
    critical_values,
    mean_bounds,
    standardized_moment,
)
from desim.core.types import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Controlled(Estimate):
    """An estimate that used control variates.

    Attributes:
        coefficients: The slope of the output on each control.
        gain: How many times more replications the plain mean would need.
    """

    coefficients: Any = ()
    gain: float = 1.0


def control_variates(
    values: ArrayLike, controls: ArrayLike, means: ArrayLike, *, level: float = 0.95
) -> Controlled:
    """Estimate the mean of ``values``, of shape (n,), with the help of controls.

    A control is another output of the same runs whose mean is known exactly, such as
    the number of arrivals. ``controls`` has shape (n,), or (k, n) or (n, k) for several,
    and ``means`` has one number for each. The estimate is a regression's value at those
    means; its standard error (HC3) lets the scatter vary along the line.

    >>> arrivals = np.random.default_rng(0).poisson(100, size=50)
    >>> work = np.random.default_rng(1).normal(3 * arrivals, 5)
    >>> control_variates(work, arrivals, 100).gain > 20
    True
    """
    from statsmodels.regression.linear_model import OLS

    fraction("level", level)
    output, offsets, missing = _checked(values, controls, means)
    n, varies = len(output), np.ptp(offsets, axis=0) > 0
    if n < offsets.shape[1] + 3:
        raise ValueError(
            f"{n} values are too few for {offsets.shape[1]} controls; make at least "
            f"{offsets.shape[1] + 3} runs"
        )
    varies &= ~_contradicted(offsets)
    mean, low, high = (end[0] for end in mean_bounds(output[None], level))
    slopes = np.zeros(len(varies))
    if low == high or not varies.any():
        plain = estimate_of_runs((mean, low, high), n, level, missing)
        return Controlled(**vars(plain), coefficients=slopes)
    scales = offsets[:, varies].std(axis=0)
    columns = np.column_stack([np.ones(n), offsets[:, varies] / scales])
    if np.linalg.matrix_rank(columns) < columns.shape[1]:
        raise ValueError("one control is a linear function of the others; drop it")
    fit = OLS(output - mean, columns).fit()
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(max(fit.cov_HC3[0, 0], 0.0))
        gain = output.var(ddof=1) / n / error**2
    skew = 0.0
    if gain < 1e20:  # else the residuals are rounding errors
        error *= np.sqrt(dependence_inflation(fit.resid))
        skew = standardized_moment(fit.resid[None], 3)[0]
    slopes[varies] = fit.params[1:] / scales
    value = mean + fit.params[0]
    below, above = critical_values(n, skew, level, groups=fit.df_resid + 1)
    low, high = value - below * error, value + above * error
    return Controlled(value, low, high, n, level, missing, slopes, float(gain))


def _checked(values: Any, controls: Any, means: Any) -> tuple[Array, Array, int]:
    """The complete runs' values, their controls less the means, and how many are not."""
    output, table = as_array("values", values), as_array("controls", controls)
    known = as_array("means", np.atleast_1d(means))
    if output.ndim != 1:
        raise ValueError(f"values has shape {output.shape}; pass one for each run")
    table = np.atleast_2d(table)
    table = table.T if table.shape[-1] == len(output) else table
    if table.shape != (len(output), len(known)) or np.isnan(known).any():
        raise ValueError(
            f"controls has shape {np.shape(controls)}, which does not fit "
            f"{len(output)} values and the means {known.tolist()}"
        )
    missing = np.isnan(output) | np.isnan(table).any(axis=1)
    report_missing("a value or its control", missing)
    return output[~missing], table[~missing] - known, int(missing.sum())


def _contradicted(offsets: Array) -> Any:
    """Which controls clearly do not have their stated means."""
    mean, low, high = mean_bounds(offsets.T, 1 - 1e-5, skewed=False)
    wrong = ((low > 0) | (high < 0)) & (low < high)
    for i in np.flatnonzero(wrong):
        warn(
            f"control {i} averages {mean[i]:+.4g} away from its stated mean, which is "
            "more than chance allows; a wrong mean would bias the estimate, so this "
            "control is left out",
            ControlWarning,
        )
    return wrong
