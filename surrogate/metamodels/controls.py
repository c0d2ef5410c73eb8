"""Taking noise out of the labels with outputs that do not depend on the design."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from desim.core import intervals
from desim.core.intervals import Array
from desim.core.samples import Samples
from surrogate.metamodels.labels import Labels
from surrogate.metamodels.support import Support


@dataclasses.dataclass(frozen=True)
class Controls:
    """For each output its controls, and how many independent runs those stem from."""

    names: Mapping[str, Sequence[str]]
    independent: int

    @classmethod
    def of(cls, controls: Controls | Sequence[str], samples: Samples) -> Controls:
        """A user's list of names serves every other output."""
        if isinstance(controls, Controls):
            return controls
        names = [controls] if isinstance(controls, str) else list(controls)
        others = [output for output in samples if output not in names]
        return cls(dict.fromkeys(others, names), int(samples.counts.sum()))


def controlled(
    labels: Labels, samples: Samples, controls: Controls, features: Array
) -> Labels:
    """Labels whose means are corrected for the luck that the controls show.

    A day with many arrivals has long waits under any design. How much longer depends
    on the design, so the slope is a smooth function of it. The controls' means need
    not be known: all designs together estimate them.
    """
    moments, shared = dict(labels.moments), {}
    for name in labels.moments:
        table = samples.table(name)
        if table.ndim == 3 or not controls.names.get(name):
            continue
        luck = np.stack([_luck(samples, each) for each in controls.names[name]], axis=2)
        table = np.where(np.isfinite(table), table, np.nan)
        effect = _effect(table, luck, features) + 0 * table
        n, mean, variance = intervals.moments(table - effect)
        moments[name] = moments[name].copy()
        moments[name][:, 1] = mean.clip(np.nanmin(table), np.nanmax(table))
        moments[name][:, 2] = variance / np.maximum(n, 1)
        if noise := np.nansum(moments[name][:, 2]):
            luck_variance = np.nansum(intervals.moments(effect)[2])
            shared[name] = float(luck_variance / controls.independent / noise)
    return dataclasses.replace(labels, moments=moments, shared=shared)


def _luck(samples: Samples, name: str) -> Array:
    """A control's standardised value in each run, after checking that it is one."""
    table = samples.table(name)
    if table.ndim != 2:
        raise ValueError(
            f"the control {name!r} is a path; a control is one number a run"
        )
    n, means, variances = intervals.moments(table)
    centre, groups, free = np.nanmean(table), (n > 0).sum() - 1, (n[n > 0] - 1).sum()
    between = np.nansum(n * (means - centre) ** 2) / groups
    if free and between:
        within = max(np.nansum((n - 1) * variances) / free, 1e-300)
        if special.fdtrc(groups, free, between / within) < 1e-5:
            raise ValueError(
                f"the control {name!r} depends on the design, so it would bias the "
                "labels; name an output that does not, such as the number of arrivals"
            )
    return np.nan_to_num((table - centre) / (np.nanstd(table) or 1.0))


def _effect(table: Array, luck: Array, features: Array) -> Array:
    """What each run owes to luck.

    The slope depends on the design's level. A level that still holds the design's own
    luck would bias the correction, so the two are estimated in turn.
    """
    support = Support.of(intervals.moments(table)[1], averages=True)
    effect = np.zeros(table.shape)
    for _ in range(3):
        level = _level(table - effect, support, features)
        unit = 1 / support.slope(support.unclipped(level))[:, None]
        effect = unit * _regressed(table / unit, luck, level, features)
    return effect


def _level(table: Array, support: Support, features: Array) -> Array:
    """The link of each design's mean, drawn towards a line as far as it is noise."""
    n, means, variances = intervals.moments(table)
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


def _regressed(table: Array, luck: Array, level: Array, features: Array) -> Array:
    """The fitted values of a ridge regression on luck, within the designs."""
    n, means, _ = intervals.moments(table)
    known, score = ~np.isnan(table), (level - level.mean()) / (level.std() or 1.0)
    basis = np.column_stack([np.ones_like(score), score, score**2 - 1, features / 3])
    own = (luck * known[..., None]).sum(axis=1) / np.maximum(n, 1)[:, None]
    if np.median(n) < 2:  # nothing varies within a design, so compare across them
        basis, own, means = basis[:, :1], 0 * own, np.full(len(n), np.nanmean(table))
    moved = (luck - own[:, None]) * known[..., None]
    response = np.nan_to_num(table - means[:, None])
    products = np.einsum("mnc,mnd->mcd", moved, moved)
    size = basis.shape[1] * luck.shape[2]
    gram = np.einsum("mb,ma,mcd->bcad", basis, basis, products).reshape(size, size)
    right = np.einsum("mb,mc->bc", basis, np.einsum("mnc,mn->mc", moved, response))
    slopes = np.linalg.solve(gram + 3 * np.eye(size), right.ravel()).reshape(
        right.shape
    )
    return np.einsum("mnc,mc->mn", luck, basis @ slopes)
