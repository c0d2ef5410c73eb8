"""The network that generates one output's paths for any design."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from desim.core.streams import replication_keys
from surrogate.encoding.batch import Batch
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.data.paths import Paths
from surrogate.metamodels.heads.paths.ties import FEATURES, ScoredPaths, Tie
from surrogate.nn.recurrent.coding import Coding, PathSampler
from surrogate.nn.recurrent.compiled import NOISES, export
from surrogate.nn.recurrent.network import SequenceNetwork
from surrogate.nn.recurrent.scores import NormalScores
from surrogate.storage import AnyArray

_TRUNK, _EMBEDDING = 32, 10
_COMPONENTS, _MEMORY, _WIDTH = 5, 32, 64
_BEYOND = 200  # training values past the highest score that the network is told


class DesignInfo(NamedTuple):
    """What is known of m designs: their encoding, and three arrays of shape (m,)."""

    batch: Batch
    means: AnyArray  # the output's predicted mean
    scales: AnyArray  # its scale, as the graph gives it
    lengths: AnyArray  # the predicted mean length; 0 if lengths never vary

    @property
    def is_scaled(self) -> bool:
        """Whether the graphs give the output a scale."""
        return bool((self.scales != 1).any())


@dataclasses.dataclass(frozen=True)
class Units:
    """How a design's values are normalised, so that all designs' are alike.

    Attributes:
        floor: Values are divided by their predicted mean plus this, times the scale.
            With None they are divided by the scale alone, which keeps counts whole
            and shares below 1.
        centre: The mean, over the training designs, of the level that the network is
            told. ``spread`` is its standard deviation; infinity hides the level.
    """

    floor: float | None
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, paths: Paths, info: DesignInfo) -> Units:
        """The units that suit these paths."""
        if info.is_scaled:
            # The scale normalises enough, and a predicted mean passes its errors on.
            return cls(None, spread=math.inf)
        values = paths.values
        divided = values.min() >= 0 and values.max() > 1 and np.ptp(values)
        divided = divided and not paths.whole
        plain = cls(0.02 * float(info.means.mean()) if divided else None)
        levels = plain.levels(info)
        return cls(plain.floor, float(levels.mean()), float(levels.std()) + 1e-9)

    def divisors(self, info: DesignInfo) -> AnyArray:
        """What each design's values are divided by."""
        if self.floor is None:
            return np.asarray(info.scales, dtype=float)
        return info.means + self.floor * info.scales

    def of_paths(self, paths: Paths, info: DesignInfo) -> AnyArray:
        """The values of paths, in these units."""
        return paths.values / self.divisors(info)[paths.design].repeat(paths.lengths)

    def levels(self, info: DesignInfo) -> AnyArray:
        """How high each design's values are, in standard deviations."""
        if self.floor is None:
            levels = np.arcsinh(info.means / info.scales)
        else:
            levels = np.log(self.divisors(info) / info.scales)
        return ((levels - self.centre) / self.spread).clip(-6, 6)


class PathNetwork(nn.Module):
    """A sequence network, told of the design, the path's length and the run's latent.

    Attributes:
        capped: Whether the model cuts its paths off at the longest length seen.
        ties: The earlier paths of the run that it is told of at each step.
        conditions: How many numbers describe the design and the length.
    """

    def __init__(
        self,
        widths: tuple[int, int, int],
        latent: int,
        coding: Coding,
        units: Units,
        capped: bool,
        ties: tuple[Tie, ...],
    ) -> None:
        super().__init__()
        self.coding, self.units, self.capped, self.ties = coding, units, capped, ties
        self.conditions = _EMBEDDING + 2
        self.trunk = Trunk(widths, members=1, width=_TRUNK)
        self.embed = nn.Linear(_TRUNK, _EMBEDDING)
        self.sequence = SequenceNetwork(
            coding.inputs + FEATURES * len(ties),
            self.conditions + latent,
            _COMPONENTS,
            _MEMORY,
            _WIDTH,
            step_latent=False,
        )
        with torch.no_grad():
            self.embed.weight *= 0.3

    @classmethod
    def untrained(
        cls, widths: tuple[int, int, int], paths: Paths, info: DesignInfo, latent: int
    ) -> PathNetwork:
        """A network with the units and the support of these paths, and no ties."""
        longest = int(paths.lengths.max())
        at_longest = paths.lengths == longest
        capped = at_longest.sum() >= 5 and len(set(paths.design[at_longest])) > 3
        units = Units.of(paths, info)
        values = units.of_paths(paths, info)
        is_share = not info.is_scaled and paths.values.max() <= 1
        scores = NormalScores.fit(values, high=1.0 if is_share else None)
        reach = -float(ndtri(min(_BEYOND / len(values), 0.005)))
        coding = Coding(columns=(scores,), horizon=longest, oldest=longest, reach=reach)
        return cls(widths, latent, coding, units, bool(capped), ())

    def tied(
        self, widths: tuple[int, int, int], latent: int, ties: tuple[Tie, ...]
    ) -> PathNetwork:
        """An untrained network like this one, with these ties."""
        if ties == self.ties:
            return self
        return PathNetwork(widths, latent, self.coding, self.units, self.capped, ties)

    def scores(self, values: AnyArray, lengths: AnyArray) -> ScoredPaths:
        """Paths in ``units``, as later paths are told of them."""
        reach = max(self.coding.reach, 4.0)
        return ScoredPaths(
            self.coding.columns[0].score(values).clip(-reach, reach), lengths
        )

    def possible(self, lengths: AnyArray) -> AnyArray:
        """Generated lengths, kept to those that the model allows."""
        return lengths.clip(0, self.coding.oldest if self.capped else None).astype(int)

    def walk(
        self,
        conditions: AnyArray,
        local: AnyArray,
        lengths: AnyArray,
        seed: int,
        start: int,
    ) -> AnyArray:
        """Paths of replications from ``start`` on, end to end and in ``units``."""
        # A generator for each run makes it the same however it is asked for.
        keys = replication_keys(seed, start, len(lengths))
        noise = [
            np.random.default_rng(key).standard_normal((steps, NOISES))
            for key, steps in zip(keys, lengths, strict=True)
        ]
        sampler = PathSampler(self.coding, export(self.sequence), conditions)
        return sampler.generate(np.concatenate(noise), lengths, local)[:, 0]

    def settings(self) -> dict[str, Any]:
        """JSON data for all but the weights."""
        return {
            "coding": self.coding.to_dict(),
            "units": dataclasses.asdict(self.units),
            "capped": self.capped,
            "ties": [dataclasses.asdict(tie) for tie in self.ties],
        }

    @classmethod
    def from_settings(
        cls, settings: dict[str, Any], widths: tuple[int, int, int], latent: int
    ) -> PathNetwork:
        """An untrained network as ``settings`` described it."""
        coding, units = Coding.from_dict(settings["coding"]), Units(**settings["units"])
        ties = tuple(Tie(**tie) for tie in settings["ties"])
        return cls(widths, latent, coding, units, settings["capped"], ties)

    def embedded(self, batch: Batch) -> Tensor:
        """The embedding of each design."""
        return torch.cat([self.embed(self.trunk(part)[0]) for part in batch.chunks()])

    def known(self, info: DesignInfo, design: AnyArray, lengths: AnyArray) -> Tensor:
        """For each path, its design's level, and how unusually long it is."""
        usual = info.lengths[design]
        deviation = np.where(usual > 0, (lengths - usual) / np.sqrt(usual + 1), 0.0)
        known = np.c_[self.units.levels(info)[design], np.arcsinh(deviation)]
        return torch.tensor(known, dtype=torch.float32)
