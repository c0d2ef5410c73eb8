"""Regression adjustment of simulation outputs by control variates."""

from __future__ import annotations

import numpy as np

from desim.core.estimation import intervals
from desim.core.types import Array
from surrogate.metamodels.data.screening import leading_features
from surrogate.metamodels.data.support import Support


def adjustment(controls: Array, outputs: Array, features: Array) -> Array:
    """What to subtract from outputs (m, n), given standardised controls (m, n, c).

    The slope depends on the design's level. A level that still holds the design's own
    noise would bias the correction, so the two are estimated in turn.
    """
    support = Support.of(intervals.moments(outputs)[1], averages=True)
    effect = np.zeros(outputs.shape)
    for _ in range(3):
        level = _level(outputs - effect, support, features)
        unit = 1 / support.slope(support.unclipped(level))[:, None]
        effect = unit * _regressed(outputs / unit, controls, level, features)
    return effect


def _level(outputs: Array, support: Support, features: Array) -> Array:
    """The link of each design's mean, drawn towards a line as far as it is noise."""
    n, means, variances = intervals.moments(outputs)
    means = np.where(n > 0, means, np.nanmean(means))
    inside = (means > support.low) & (means < support.high)
    if inside.any():
        means = means.clip(means[inside].min(), means[inside].max())
    level, x = support.link(means), np.column_stack([np.ones(len(means)), features])
    ridge = np.diag([0.0, *np.ones(features.shape[1])])
    line = x @ np.linalg.solve(x.T @ x + ridge, x.T @ level)
    noise = (variances * support.slope(means) ** 2)[n > 1] / n[n > 1]
    share = noise.mean() / (np.var(level - line) or 1.0) if len(noise) else 1.0
    return level + min(share, 1.0) * (line - level)


def _regressed(outputs: Array, controls: Array, level: Array, features: Array) -> Array:
    """The fitted values of a regression on the controls, within the designs."""
    n, means, _ = intervals.moments(outputs)
    known, score = ~np.isnan(outputs), (level - level.mean()) / (level.std() or 1.0)
    features = leading_features(features, level)
    basis = np.column_stack([np.ones_like(score), score, score**2 - 1, features])
    sizes = np.array([1, 0.1, 0.015, *(0.2 / features.shape[1] for _ in features.T)])
    own = (controls * known[..., None]).sum(axis=1) / np.maximum(n, 1)[:, None]
    free = (n - 1).clip(min=0).sum()
    if np.median(n) < 2:  # nothing varies within a design, so compare across them
        basis, sizes, free = basis[:, :1], sizes[:1], n.sum() - 1
        own, means = 0 * own, np.full(len(n), np.nanmean(outputs))
    moved = (controls - own[:, None]) * known[..., None]
    response = np.nan_to_num(outputs - means[:, None])
    if not response.any():
        return np.zeros(outputs.shape)
    unit = np.sqrt((response**2).sum() / free)
    products = np.einsum("mnc,mnd->mcd", moved, moved)
    gram = np.einsum("mb,ma,mcd->bcad", basis, basis, products, optimize=True)
    right = basis.T @ np.einsum("mnc,mn->mc", moved, response / unit)
    slopes = unit * _shrunk(gram.reshape(right.size, -1), right, sizes, free)
    return np.einsum("mnc,mc->mn", controls, basis @ slopes)


def _shrunk(gram: Array, right: Array, sizes: Array, free: float) -> Array:
    """Ridge slopes, (basis, controls), for a response of unit variance.

    A slope's prior variance is a size for its basis function times one for its control.
    Both follow the evidence (MacKay 1992), so that a useless control costs little.
    """
    rows, noise = sizes, 0.3
    columns = np.full(right.shape[1], 1 / right.shape[1])
    for _ in range(30):
        prior = np.outer(rows, columns)
        posterior = np.linalg.inv(gram / noise + np.diag(1 / prior.ravel()))
        flat = posterior @ right.ravel() / noise
        slopes = flat.reshape(prior.shape)
        used = (1 - posterior.diagonal().reshape(prior.shape) / prior).clip(min=0)
        left = free - 2 * flat @ right.ravel() + flat @ gram @ flat
        noise = max(float(left / max(free - used.sum(), 1)), 1e-4)
        rows = ((slopes**2 / columns).sum(axis=1) + sizes) / (used.sum(axis=1) + 1)
        pull = (slopes**2 / rows[:, None]).sum(axis=0) + 0.3 * columns.mean()
        columns = pull / (used.sum(axis=0) + 0.3) + 1e-12
    return slopes
