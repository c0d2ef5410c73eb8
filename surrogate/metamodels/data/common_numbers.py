"""Common random numbers in small groups of designs, and the correlation they cause.

The difference between two such designs is known far better than either. A Gaussian
process gains from that if it is told how their labels' noise is correlated.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from desim.core.estimation import intervals
from desim.core.samples import Samples
from desim.core.types import Array

GROUP = "the group of its random numbers"  # an output that only `learn` adds
GROUP_SIZE = 3
MAX_RUNS = 50  # of each design, from which its correlation with the others is learned
TAIL = 6  # degrees of freedom, since a few extreme runs must not decide
OWN = 0.03  # a share of the noise that is always taken as a design's own


@dataclasses.dataclass(frozen=True)
class Groups:
    """For m designs, the runs that each made with the same numbers as its group.

    Attributes:
        ids: Each design's group, (m,). NaN, which equals nothing, if it has none.
        share: The share of its runs that it made with the group, (m,).
        runs: Those runs, (m, n), in the same order for all the group's designs.
    """

    ids: Array
    share: Array
    runs: Array

    @classmethod
    def of_outputs(
        cls, ids: Array, counts: NDArray[np.int64], tables: Mapping[str, Array]
    ) -> dict[str, Groups]:
        """The groups for each output, from the group of each run, (m, n)."""
        shared = ids == ids[:, :1]
        groups = {}
        for name, table in tables.items():
            runs = np.where(np.isfinite(table), table, np.nan)[:, :MAX_RUNS]
            if runs.ndim == 3:
                means = intervals.moments(runs.reshape(-1, runs.shape[2]))[1]
                runs = means.reshape(runs.shape[:2])
            runs = np.where(shared[:, :MAX_RUNS], runs, np.nan)
            groups[name] = cls(ids[:, 0], shared.sum(axis=1) / counts, runs)
        return groups

    def select(self, rows: NDArray[np.int64]) -> Groups:
        """Some of the designs."""
        return Groups(self.ids[rows], self.share[rows], self.runs[rows])

    def shared_noise(self, points: Array, sd: Array) -> tuple[Array, Array] | None:
        """Each design's standard deviation, (m,), and their labels' correlation, (m, m).

        ``points`` describe the designs, and ``sd`` is a first guess. Alike designs are
        taken to share more. None if too few groups show how their runs vary.
        """
        mates = self.ids[:, None] == self.ids
        first = np.flatnonzero(mates.argmax(axis=1) == np.arange(len(mates)))
        whole = first[mates[first].sum(axis=1) == GROUP_SIZE]
        members = np.nonzero(mates[whole])[1].reshape(-1, GROUP_SIZE)
        runs = self.runs[members]
        usable = ~np.isnan(runs).any(axis=1, keepdims=True)
        n = usable.sum(axis=2, keepdims=True)
        if (n - 1).clip(min=0).sum() < 20 or not (sd > 0).all():
            return None
        runs = np.where(usable, runs, 0.0)
        moved = (runs - runs.sum(axis=2, keepdims=True) / n.clip(min=1)) * usable
        if not moved.any():
            return None
        scores = moved * np.sqrt(n / (n - 1).clip(min=1)) / sd[members][..., None]
        weights = (usable * (n - 1) / n.clip(min=1))[:, 0]
        x = torch.from_numpy(points)
        settings = _tuned(x[members], *map(torch.from_numpy, (scores, weights)))
        factor = _log_factor(x, settings).exp().numpy()
        squares = ((scores / factor[members][..., None]) ** 2).mean(axis=1)
        factor *= math.sqrt(np.average(squares, weights=weights))
        correlation = _correlation(x, settings).numpy() * mates
        correlation *= np.sqrt(np.outer(self.share, self.share))
        np.fill_diagonal(correlation, 1.0)
        return sd * factor, correlation


def independent_designs(samples: Samples) -> NDArray[np.int64]:
    """The positions of designs whose runs are independent: one of each group."""
    if GROUP not in samples.outputs:
        return np.arange(len(samples.models))
    return np.unique(samples.table(GROUP)[:, 0], return_index=True, equal_nan=False)[1]


def _correlation(points: Tensor, settings: Tensor) -> Tensor:
    """A Matérn kernel among the rows of points, (..., k, d)."""
    scaled = points * settings[: points.shape[-1]].exp()
    gaps = scaled[..., :, None, :] - scaled[..., None, :, :]
    r = (3 * gaps.square().sum(-1) + 1e-12).sqrt()
    own = OWN + (1 - OWN) * settings[-1].sigmoid()
    return (1 - own) * (1 + r) * (-r).exp() + own * torch.eye(r.shape[-1])


def _log_factor(points: Tensor, settings: Tensor) -> Tensor:
    """The correction to the first guess of the standard deviations."""
    return points @ settings[points.shape[-1] : -2] + settings[-2]


def _tuned(points: Tensor, scores: Tensor, weights: Tensor) -> Tensor:
    """The most probable settings for scores of shape (groups, designs, runs).

    They are a log relevance and a slope for each feature, the log of a scale, and the
    logit of the share of the noise that is a design's own.
    """
    d = points.shape[-1]
    prior = torch.tensor([-2.3] * d + [0.0] * d + [0.0, -3.0], dtype=torch.float64)
    spread = torch.tensor([1.5] * d + [0.15] * d + [0.5, 1.5], dtype=torch.float64)

    def objective(x: Array) -> tuple[float, Array]:
        settings = torch.tensor(x, requires_grad=True)
        log_sd = _log_factor(points, settings)
        factor = torch.linalg.cholesky(_correlation(points, settings))
        white = torch.linalg.solve_triangular(
            factor, scores / log_sd.exp()[..., None], upper=False
        )
        size = (log_sd + factor.diagonal(dim1=1, dim2=2).log()).sum(1, keepdim=True)
        fit = (TAIL + GROUP_SIZE) / 2 * (white.square().sum(1) / (TAIL - 2)).log1p()
        penalty = ((settings - prior) / spread).square().sum() / 2
        loss = (weights * (size + fit)).sum() + penalty
        return float(loss.detach()), torch.autograd.grad(loss, settings)[0].numpy()

    reach = (5 * spread).tolist()
    bounds = [(p - r, p + r) for p, r in zip(prior.tolist(), reach, strict=True)]
    with torch.enable_grad():
        found = minimize(
            objective, prior.numpy(), jac=True, bounds=bounds, options={"maxfun": 60}
        )
    return torch.from_numpy(found.x)
