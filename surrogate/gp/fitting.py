"""Choosing a Gaussian process's settings by their marginal likelihood and prior."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from desim.core.types import Array
from surrogate.gp.regression import GaussianProcess


def tuned(process: GaussianProcess, rows: Tensor, steps: int) -> GaussianProcess:
    """The process with the most probable settings, given the labels in ``rows``.

    The search starts at its present settings, and takes about ``steps`` evaluations.
    """
    # No effect much smaller than this standard error can show in the labels.
    resolution = float((1 / (process.noise + 1e-12)).sum() ** -0.5)
    found = minimize(
        _negative_log_posterior,
        process.settings.numpy(),
        args=(process.select(rows),),
        jac=True,
        method="L-BFGS-B",
        bounds=process.kernel.bounds(process.points.shape[1], resolution),
        options={"maxfun": steps, "ftol": 1e-4},
    )
    return dataclasses.replace(process, settings=torch.from_numpy(found.x))


def _negative_log_posterior(x: Array, process: GaussianProcess) -> tuple[float, Array]:
    """Its value and its gradient at the settings ``x``."""
    with torch.enable_grad():
        settings = torch.tensor(x, requires_grad=True)
        covariance = process.label_covariance(settings)
        penalty = process.kernel.penalty(settings)
    factor, failed = torch.linalg.cholesky_ex(covariance.detach())
    if failed:
        return 1e9, np.zeros_like(x)
    inverse = torch.cholesky_inverse(factor)
    weights = inverse @ process.values
    # Far cheaper than differentiating through the factorisation.
    slope = (inverse - weights.outer(weights)) / 2
    (gradient,) = torch.autograd.grad([covariance, penalty], settings, [slope, None])
    fit = process.values @ weights / 2 + factor.diagonal().log().sum()
    return float(fit + penalty.detach()), gradient.numpy()
