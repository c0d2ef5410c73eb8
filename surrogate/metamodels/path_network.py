"""The network that generates one output's paths for any design."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from desim.core.streams import replication_keys
from surrogate.encoding.batch import Batch
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.dataset import Dataset
from surrogate.metamodels.paths import Array, Paths
from surrogate.sequences.coding import Coding, Walker
from surrogate.sequences.compiled import NOISES, export
from surrogate.sequences.network import SequenceNetwork
from surrogate.sequences.scores import Scores
from surrogate.sequences.windows import cut, prefer_late
from surrogate.storage import Arrays, set_weights, weights_of
from surrogate.training import Training

_TRUNK, _EMBEDDING = 32, 10
_COMPONENTS, _MEMORY, _WIDTH = 5, 32, 64
_BATCH, _UPDATES = 3200, 3000  # values in an update, and the most updates by default
_MOST_VALUES = 20_000_000  # of more, a random share of the paths is used


class Setting(NamedTuple):
    """What is known of m designs: their encoding, and three arrays of shape (m,)."""

    batch: Batch
    means: Array  # the output's predicted mean
    scales: Array  # its scale, as the graph gives it
    lengths: Array  # the predicted mean length; 0 if lengths never vary


@dataclasses.dataclass(frozen=True)
class Units:
    """How a design's values are put on the footing of the others.

    Attributes:
        floor: Values are divided by their predicted mean plus this, times the scale.
            None leaves them as they are, which keeps counts whole and shares below 1.
        centre: The mean, over the training designs, of the level that the network is
            told. ``spread`` is its standard deviation.
    """

    floor: float | None
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, paths: Paths, setting: Setting) -> Units:
        """The units that suit these paths."""
        values, typical = paths.values, np.mean(setting.means / setting.scales)
        is_share = values.max() <= 1 and (setting.scales == 1).all()
        divided = values.min() >= 0 and not (paths.whole or is_share) and np.ptp(values)
        plain = cls(0.02 * float(typical) if divided else None)
        levels = plain.levels(setting)
        return cls(plain.floor, float(levels.mean()), float(levels.std()) + 1e-9)

    def divisors(self, setting: Setting) -> Array:
        """What each design's values are divided by."""
        if self.floor is None:
            return np.asarray(setting.scales, dtype=float)
        return setting.means + self.floor * setting.scales

    def levels(self, setting: Setting) -> Array:
        """How high each design's values are, in standard deviations."""
        if self.floor is None:
            levels = np.arcsinh(setting.means / setting.scales)
        else:
            levels = np.log(self.divisors(setting) / setting.scales)
        return ((levels - self.centre) / self.spread).clip(-6, 6)


class PathNetwork(nn.Module):
    """A sequence network, told of the design, its level and the length of the path."""

    def __init__(
        self, widths: tuple[int, int, int], coding: Coding, units: Units, capped: bool
    ) -> None:
        super().__init__()
        self.coding, self.units, self.capped = coding, units, capped
        self.trunk = Trunk(widths, members=1, width=_TRUNK)
        self.embed = nn.Linear(_TRUNK, _EMBEDDING)
        self.sequence = SequenceNetwork(
            coding.inputs, _EMBEDDING + 2, _COMPONENTS, _MEMORY, _WIDTH
        )
        with torch.no_grad():
            self.embed.weight *= 0.3

    @classmethod
    def learn(
        cls,
        data: Dataset,
        paths: Paths,
        setting: Setting,
        rng: np.random.Generator,
        epochs: int | None,
        device: str,
    ) -> PathNetwork:
        """Train on the paths of the training designs, inside ``seeded_torch``."""
        longest = int(paths.lengths.max())
        at_longest = paths.lengths == longest
        capped = at_longest.sum() >= 5 and len(set(paths.design[at_longest])) > 3
        paths = paths.select(paths.lengths > 0, _MOST_VALUES, rng)
        units = Units.of(paths, setting)
        divisors = units.divisors(setting)[paths.design]
        rows = paths.values / divisors.repeat(paths.lengths)
        is_share = units.floor is None and rows.max() <= 1
        scores = Scores.fit(rows, high=1.0 if is_share else None)
        coding = Coding(columns=(scores,), horizon=longest, oldest=longest)
        network = cls(data.encoder.widths, coding, units, bool(capped)).to(device)
        windows = cut(coding, rows[:, None], paths.lengths, rng)
        aside = np.isin(paths.design, data.held)
        if not aside.any():  # some paths must still tell when to stop
            aside = np.arange(len(aside)) % 10 == 9
        is_held = torch.tensor(aside)[windows.path]
        fitted, held = (windows.select(x).to(device) for x in (~is_held, is_held))
        held = held.select(
            torch.randperm(len(held))[: 100_000 // held.steps.low.shape[1]]
        )
        batch, design = data.batch.to(device), torch.tensor(paths.design, device=device)
        known = network._known(setting, paths.design, paths.lengths).to(device)

        # An error in one step grows with a path's memory, so designs with long memory
        # are shown more often. They are the congested ones, and usually few.
        weights = (1 - paths.persistence().clip(0, 0.85)) ** -1.5
        upto = torch.tensor(weights)[fitted.path.cpu()].cumsum(0)

        def loss(positions: Tensor) -> Tensor:
            marks = torch.rand(len(positions), dtype=upto.dtype) * upto[-1]
            some = fitted.select(torch.searchsorted(upto, marks))
            embedded = network._embedded(batch.select(design[some.path]))
            condition = torch.cat([embedded, known[some.path]], dim=1)
            return network.sequence.loss(some.steps, condition).mean()

        def held_loss() -> float:
            conditions = torch.cat([network._embedded(batch)[design], known], dim=1)
            return held.mean_loss(network.sequence, conditions)

        size = min(_BATCH // fitted.steps.low.shape[1], len(fitted) // 16)
        size = int(np.clip(size, 8, 128))
        if epochs is None:
            epochs = min(math.ceil(_UPDATES * size / len(fitted)), 40)
        Training(
            epochs=epochs, batch_size=size, learning_rate=8e-3, weight_decay=0.1
        ).run(
            network,
            loss,
            len(fitted),
            held_out=prefer_late(held_loss, epochs) if len(held) else None,
            label="Training the paths",
        )
        return network.cpu()

    def imitate(self, real: Paths, setting: Setting, rng: np.random.Generator) -> Paths:
        """Paths of the same designs and lengths as the real ones."""
        embedded = self._embedded(setting.batch).detach()[real.design]
        known = self._known(setting, real.design, real.lengths)
        walker = Walker(self.coding, export(self.sequence), np.c_[embedded, known])
        noise = rng.standard_normal((len(real.values), NOISES))
        values = walker.generate(noise, real.lengths)[:, 0]
        values *= self.units.divisors(setting)[real.design].repeat(real.lengths)
        return dataclasses.replace(real, values=values)

    def generate(
        self,
        setting: Setting,
        natural: Array,
        seeds: Sequence[int],
        start: int,
        length: int | None,
    ) -> Array:
        """Paths of shape (m, n, t), given the lengths (m, n) that they would have."""
        longest = self.coding.oldest if self.capped else None
        natural = natural.clip(0, longest).astype(int)
        lengths = natural if length is None else np.full_like(natural, length)
        (m, n), weights = lengths.shape, export(self.sequence)
        table = np.full((m, n, lengths.max()), np.nan)
        designs = np.arange(m).repeat(n)
        known = self._known(setting, designs, natural.ravel()).view(m, n, -1)
        embedded = self._embedded(setting.batch)
        for i, divisor in enumerate(self.units.divisors(setting)):
            # A generator for each run makes it the same however it is asked for.
            noise = [
                np.random.default_rng(key).standard_normal((steps, NOISES))
                for key, steps in zip(
                    replication_keys(seeds[i], start, n), lengths[i], strict=True
                )
            ]
            conditions = np.c_[embedded[i].expand(n, -1), known[i]]
            walker = Walker(self.coding, weights, conditions)
            values = walker.generate(np.concatenate(noise), lengths[i])[:, 0]
            table[i][np.arange(table.shape[2]) < lengths[i, :, None]] = divisor * values
        return table

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        settings = {
            "coding": self.coding.to_dict(),
            "units": dataclasses.asdict(self.units),
            "capped": self.capped,
        }
        return settings, weights_of(self)

    @classmethod
    def restore(
        cls, settings: dict[str, Any], arrays: Arrays, widths: tuple[int, int, int]
    ) -> PathNetwork:
        """The network that ``state`` described."""
        coding, units = Coding.from_dict(settings["coding"]), Units(**settings["units"])
        network = cls(widths, coding, units, settings["capped"])
        set_weights(network, arrays)
        return network

    def _embedded(self, batch: Batch) -> Tensor:
        return torch.cat([self.embed(self.trunk(part)[0]) for part in batch.chunks()])

    def _known(self, setting: Setting, design: Array, lengths: Array) -> Tensor:
        """For each path, its design's level, and how unusually long it is."""
        usual = setting.lengths[design]
        surprise = np.where(usual > 0, (lengths - usual) / np.sqrt(usual + 1), 0.0)
        known = np.c_[self.units.levels(setting)[design], np.arcsinh(surprise)]
        return torch.tensor(known, dtype=torch.float32)
