"""Regression by Gaussian processes: for models of a fixed structure.

On noisy labels they are clearly more accurate than networks.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from desim.core.io.progress import progress
from surrogate.encoding.batch import Batch
from surrogate.gp.regression import GaussianProcess
from surrogate.gp.sparse import INDUCING, process_class
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.data.targets import Target
from surrogate.metamodels.heads.mean.process_fit import KERNEL, ProcessFit
from surrogate.storage import Arrays, within

MAX_DESIGNS = 10_000  # of more, a process learns from a random share


@dataclasses.dataclass(frozen=True)
class ProcessBlend:
    """One statistic's process after the link, and perhaps a second without it.

    Effects that multiply suit a logarithm, and effects that add, such as the waits
    at successive stations, do not. The data chooses the ``weight`` of the second.
    """

    support: Support
    processes: list[GaussianProcess]
    locations: list[tuple[float, float]]
    weight: float = 0.0

    @classmethod
    def of(
        cls, fits: Sequence[ProcessFit], rows: NDArray[np.int64], clusters: Tensor
    ) -> tuple[ProcessBlend, Tensor]:
        """Blend by the errors on ``rows``, each left out in turn with its cluster.

        Also returns the level and its uncertainty at each design, when left out.
        """
        blend = cls(
            fits[0].target.support,
            [fit.process for fit in fits],
            [(fit.centre, fit.spread) for fit in fits],
        )
        process, (centre, spread) = blend.processes[0], blend.locations[0]
        own = process.left_out(clusters)
        if len(fits) == 1:
            return blend, blend._joined(*own, None)
        other = blend.processes[1].left_out(clusters)[0]
        first = blend._joined(*own, None)[rows]
        both = dataclasses.replace(blend, weight=1.0)._joined(*own, other)[rows]
        misses = centre + spread * process.values[rows] - first[:, 0]
        gaps = both[:, 0] - first[:, 0]
        weights = gaps / (first[:, 1] ** 2 + spread**2 * process.noise[rows])
        # The added terms pull towards an even blend when the errors cannot decide.
        weight = (weights @ misses + 1) / (weights @ gaps + 2)
        blend = dataclasses.replace(blend, weight=float(weight.clamp(0, 1)))
        return blend, blend._joined(*own, other)

    def predict(self, points: Tensor) -> Tensor:
        """The level and its uncertainty, (m, 2)."""
        other = self.processes[1].mean(points) if self.weight else None
        return self._joined(*self.processes[0].predict(points), other)

    def _joined(self, mean: Tensor, sd: Tensor, other: Tensor | None) -> Tensor:
        centre, spread = self.locations[0]
        level, sd = centre + spread * mean, spread * sd
        if other is not None:
            centre, spread = self.locations[1]
            # Without a link a prediction may pass a bound, so its pull is limited.
            gap = 0.7 * torch.tanh(
                (self.support.link(centre + spread * other) - level) / 0.7
            )
            level, sd = level + self.weight * gap, sd.hypot(self.weight * gap.detach())
        return torch.stack([level, sd], dim=1)


class GPRegressor:
    """Predicts k levels after their links, with the posterior's uncertainty."""

    def __init__(self) -> None:
        self.blends: list[ProcessBlend] = []

    def __call__(self, batch: Batch, slots: Sequence[int]) -> Tensor:
        """The level and its uncertainty, (m, slots, 2)."""
        return torch.stack([self.blends[k].predict(batch.whole) for k in slots], dim=1)

    def learn(
        self,
        data: Dataset,
        targets: Sequence[Target],
        *,
        epochs: int | None,
        device: str,
    ) -> Tensor:
        """Fit to all designs, and return forecasts for the held-out ones.

        Each of those is made without its own label, and with settings that saw no
        held-out label. Only then do the settings see everything.
        """
        forecasts = torch.zeros(len(data.batch), len(targets), 2, dtype=torch.float64)
        with progress("Fitting", len(targets)) as advance:
            for k, target in enumerate(targets):
                known = _designs(data, target)
                clusters = torch.from_numpy(data.clusters[known])
                supports = dict.fromkeys([target.support, Support()])
                fits = [
                    ProcessFit(data.batch.whole[known], target.part(known, support))
                    for support in supports
                ]
                train = np.flatnonzero(np.isin(known, data.train))
                if 0 < len(train) < len(known):
                    forecasts[known, k] = _tuned(fits, train, clusters)[1]
                self.blends.append(_tuned(fits, np.arange(len(known)), clusters)[0])
                advance()
        return forecasts[data.held]

    def arrays(self) -> Arrays:
        """Everything that defines it, but for the supports."""
        arrays = {}
        for k, blend in enumerate(self.blends):
            arrays[f"{k}.locations"] = np.array(blend.locations)
            arrays[f"{k}.weight"] = np.array([blend.weight])
            for j, process in enumerate(blend.processes):
                arrays |= {f"{k}.{j}.{n}": x for n, x in process.arrays().items()}
        return arrays

    def restore(self, arrays: Arrays, supports: Sequence[Support]) -> None:
        """Take over what ``arrays`` gave."""
        for k, support in enumerate(supports):
            locations = [
                (centre, spread) for centre, spread in arrays[f"{k}.locations"].tolist()
            ]
            kind = process_class(len(arrays[f"{k}.0.points"]))
            processes = [
                kind.restore(KERNEL, within(arrays, f"{k}.{j}."))
                for j in range(len(locations))
            ]
            self.blends.append(
                ProcessBlend(
                    support, processes, locations, float(arrays[f"{k}.weight"][0])
                )
            )


def _designs(data: Dataset, target: Target) -> NDArray[np.int64]:
    """The designs that a process learns from. The first are its inducing points."""
    known = np.flatnonzero(~np.isnan(target.values))
    if len(known) <= INDUCING:
        return known
    priority = torch.rand(len(known), dtype=torch.float64).numpy()
    priority[np.unique(data.clusters[known], return_index=True)[1]] -= 1
    if target.groups is not None:  # they stay in their order, before all others
        priority[~np.isnan(target.groups.ids[known])] = -2
    known = known[np.argsort(priority, kind="stable")]
    return known[(np.arange(len(known)) < MAX_DESIGNS) | np.isin(known, data.held)]


def _tuned(
    fits: Sequence[ProcessFit], rows: NDArray[np.int64], clusters: Tensor
) -> tuple[ProcessBlend, Tensor]:
    """Tune the processes on some rows, and blend them."""
    shared_noise = fits[0].shared_noise()
    distinct = rows[np.sort(np.unique(clusters.numpy()[rows], return_index=True)[1])]
    for fit in fits:
        fit.improve(distinct, shared_noise)
    return ProcessBlend.of(fits, rows, clusters)
