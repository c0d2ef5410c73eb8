"""hetGPy and BoTorch as regressors of noisy runs: points (m, d), runs (m, n)."""

from __future__ import annotations

import contextlib
import io
import warnings

import numpy as np

PACKAGES = ("hetgpy", "botorch")


def hetgpy(points, runs, unseen) -> np.ndarray:
    """A heteroscedastic Gaussian process on the single runs, with a Matérn kernel."""
    from hetgpy import hetGP

    rows, _ = np.nonzero(known := np.isfinite(runs))
    model = hetGP()
    model.mle(points[rows], runs[known], covtype="Matern5_2", maxit=100)
    return model.predict(unseen)["mean"]


def botorch(points, runs, unseen) -> np.ndarray:
    """``SingleTaskGP`` with its defaults on the designs' means, with inferred noise."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    means = torch.tensor(np.nanmean(runs, axis=1))[:, None]
    model = SingleTaskGP(torch.tensor(points), means)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(torch.tensor(unseen)).mean.detach().numpy()[:, 0]


def predictions(peer, points, runs, unseen) -> list[np.ndarray]:
    """A peer's means at unseen points, from the runs and from their logarithms."""
    low, width = points.min(axis=0), np.ptp(points, axis=0)
    points, unseen = (points - low) / width, (unseen - low) / width
    logs = np.log(runs)
    # The mean of a logarithm is too low by this factor, which is given back.
    smear = np.nanmean(np.nanmean(runs, axis=1) / np.exp(np.nanmean(logs, axis=1)))
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        return [peer(points, runs, unseen), smear * np.exp(peer(points, logs, unseen))]
