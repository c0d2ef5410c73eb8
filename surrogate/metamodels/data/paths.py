"""The sample paths of one output, without their padding."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.samples import Samples, lengths_of, sound_paths
from surrogate.storage import AnyArray


@dataclasses.dataclass(frozen=True)
class Paths:
    """Paths end to end in ``values``; the other arrays have an entry for each path."""

    values: AnyArray
    lengths: AnyArray
    design: AnyArray
    run: AnyArray
    designs: int

    @classmethod
    def of(cls, samples: Samples, output: str) -> Paths:
        """An output's paths. Empty ones count; those of failed runs do not."""
        table, lengths = samples.table(output), lengths_of(samples, output)
        present = np.arange(table.shape[2]) < lengths[..., None]
        usable = sound_paths(samples, output)
        values = table[present & usable[..., None]]
        if not len(values):
            raise ValueError(f"output {output!r} has no path of finite values")
        design, run = usable.nonzero()
        return cls(values, lengths[usable], design, run, len(table))

    @property
    def whole(self) -> bool:
        """Whether all the values are whole numbers."""
        return not (self.values % 1).any()

    def pooled(self, size: int, rng: np.random.Generator) -> AnyArray:
        """At most ``size`` of each design's values, at random and padded with NaN."""
        totals = np.bincount(self.design, self.lengths, self.designs).astype(int)
        table = np.full((self.designs, size), np.nan)
        for row, own in zip(
            table, np.split(self.values, totals.cumsum()[:-1]), strict=True
        ):
            row[: len(own)] = rng.choice(own, min(size, len(own)), replace=False)
        return table

    def where(self, chosen: AnyArray) -> Paths:
        """The paths that a mask chooses."""
        values, lengths = self.values[chosen.repeat(self.lengths)], self.lengths[chosen]
        return Paths(
            values, lengths, self.design[chosen], self.run[chosen], self.designs
        )

    def persistence(self, lag: int = 1) -> AnyArray:
        """For each path, the correlation at a lag in the other paths of its design.

        It says nothing of the path's own noise, so weighting by it adds no bias.
        """
        path = np.arange(len(self.lengths)).repeat(self.lengths)
        pair, x = path[lag:] == path[:-lag], self.values - self.values.mean()
        a, b, owner = x[lag:][pair], x[:-lag][pair], path[lag:][pair]

        def others(terms: AnyArray | None) -> AnyArray:
            own = np.bincount(owner, terms, len(self.lengths))
            return np.bincount(self.design, own)[self.design] - own

        n = others(None).clip(min=1)
        centre = others(a + b) / (2 * n)
        variance = others(a * a + b * b) / (2 * n) - centre**2
        covariance = others(a * b) / n - centre**2
        return covariance / np.where(variance > 1e-12 * centre**2, variance, np.inf)

    def autocorrelation(self, lag: int) -> float:
        """The correlation at a lag within a design, averaged over the designs."""
        path = np.arange(len(self.lengths)).repeat(self.lengths)
        design = self.design[path]
        means = np.bincount(design, self.values) / np.bincount(design).clip(min=1)
        x = self.values - means[design]
        pair = path[lag:] == path[:-lag]
        a, b, owner = x[lag:][pair], x[:-lag][pair], design[lag:][pair]
        both, first, second = (np.bincount(owner, y) for y in (a * b, a * a, b * b))
        size = np.sqrt(first * second)
        return float(np.mean(both[size > 0] / size[size > 0])) if size.any() else 0.0


def comparison(output: str, real: Paths, values: AnyArray) -> str:
    """A sentence that sets simulated paths beside generated ones of their lengths."""
    if not len(real.values):
        return f"The held-out designs have no path of {output}."
    made = dataclasses.replace(real, values=values)
    found = [
        (paths.values.mean(), paths.autocorrelation(1), paths.autocorrelation(10))
        for paths in (made, real)
    ]
    mean, near, far = (f"{a:.3g} ({b:.3g})" for a, b in zip(*found, strict=True))
    return (
        f"Generated (and simulated) paths of {output}: mean {mean}, autocorrelation "
        f"{near} at lag 1 and {far} at lag 10."
    )
