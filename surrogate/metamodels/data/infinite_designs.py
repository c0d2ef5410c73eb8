"""The training designs whose runs were infinite, near which no prediction holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import stats
from scipy.spatial import distance

from desim.core.samples import Samples
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.metamodels.data.spacing import summaries
from surrogate.storage import Arrays

MARGIN = 2.0  # how much nearer a design must be to a finite one than to an infinite one
_PREFIX = "infinite_designs."


@dataclasses.dataclass(frozen=True)
class InfiniteDesigns:
    """A nearest-neighbour classifier. A fit learns from the finite runs alone.

    Attributes:
        infinite: The features of the designs with an infinite run, (k, f).
        finite: Those of the others, (m - k, f).
    """

    infinite: Array
    finite: Array

    @classmethod
    def of(cls, samples: Samples, outputs: Sequence[str], batch: Batch) -> Self | None:
        """None if no run of these outputs is infinite."""
        tables = (np.isinf(samples.table(name)) for name in outputs)
        found = np.any([t.reshape(len(batch), -1).any(axis=1) for t in tables], axis=0)
        if not found.any():
            return None
        points = summaries(batch).numpy()
        return cls(points[found], points[~found])

    def flag(self, batch: Batch) -> None:
        """Put the models that are near an infinite design out of range."""
        near = np.ones(len(batch), bool)
        if len(self.finite):
            # A feature counts by how well it tells the two kinds apart.
            sd = np.vstack([self.infinite, self.finite]).std(axis=0).clip(1e-9)
            apart = list(map(stats.energy_distance, self.infinite.T, self.finite.T))
            weights = np.square(apart) / sd**2
            points = summaries(batch).numpy() * weights
            to_infinite, to_finite = (
                distance.cdist(points, known * weights).min(axis=1)
                for known in (self.infinite, self.finite)
            )
            near = to_infinite <= MARGIN * to_finite
        batch.out_of_range.infinite = np.flatnonzero(near).tolist()
        for i in batch.out_of_range.infinite:
            batch.out_of_range.add(i, "designs like it had infinite runs in training")

    def state(self) -> Arrays:
        """The arrays to save."""
        return {_PREFIX + name: array for name, array in vars(self).items()}

    @classmethod
    def restore(cls, arrays: Arrays) -> Self | None:
        """Those that ``state`` gave, if a file has them."""
        names = [_PREFIX + field.name for field in dataclasses.fields(cls)]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None
