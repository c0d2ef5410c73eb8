"""Training the networks of all path outputs together, by the evidence lower bound."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from surrogate.encoding.batch import Batch
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.paths import Paths
from surrogate.metamodels.heads.paths.data import (
    OutputData,
    lengths_in,
    sampling_weights,
    some_runs,
)
from surrogate.metamodels.heads.paths.generator import PathGenerator
from surrogate.metamodels.heads.paths.network import DesignInfo, PathNetwork
from surrogate.metamodels.heads.paths.ties import (
    ScoredPaths,
    choose_ties,
    tied_features,
)
from surrogate.nn.recurrent.windows import prefer_late
from surrogate.nn.training import Training

MAX_LATENT = 4
_BATCH = 3200  # an output's values in an update
_PASSES, _UPDATES = 5, (2000, 6000)  # by default; the fewest and the most updates
_HELD_VALUES = 100_000
# The divergence starts at a fifth of its weight, and gains the rest over this share of
# the training. Sooner, the latent may go unused; later, it takes up chance as well.
_WARM_UP = 0.05
# Ties can take over the latent's work, and a long memory is generated worse without it.
# So with ties the divergence keeps its first weight up to so many nats ("free bits").
_FREE_NATS = 1.0


def train(
    data: Dataset,
    paths: Sequence[Paths],
    infos: Sequence[DesignInfo],
    rng: np.random.Generator,
    epochs: int | None,
    device: str,
) -> tuple[PathGenerator, float]:
    """Train inside ``seeded_torch``. Also return the nats in the latent of a run."""
    latent = min(max(len(paths), 2), MAX_LATENT)
    networks = [
        PathNetwork.untrained(data.encoder.widths, own, info, latent)
        for own, info in zip(paths, infos, strict=True)
    ]
    runs, paths = some_runs(paths, rng)
    natural = [lengths_in(runs, own) for own in paths]
    scores: dict[int, ScoredPaths] = {}
    # A source's errors add up in a path with long memory, so such paths come first.
    for k in sorted(range(len(paths)), key=lambda k: -paths[k].autocorrelation(4)):
        network = networks[k]
        found = network.scores(network.units.of_paths(paths[k], infos[k]), natural[k])
        ties = choose_ties(found, scores, runs[:, 0])
        networks[k], scores[k] = network.tied(data.encoder.widths, latent, ties), found
    outputs = []
    for k, network in enumerate(networks):
        local = tied_features(network.ties, scores, natural[k], natural, k)
        outputs.append(
            OutputData.of(network, paths[k], infos[k], runs, local, rng, device)
        )
    generator = PathGenerator(networks, latent).to(device)
    design = torch.tensor(runs[:, 0], device=device)
    bound = _Bound(generator, outputs, data.batch.to(device), design)

    # A run is shown once for each window of its longest path.
    blocks = torch.stack([each.count for each in outputs]).amax(0)
    span = max(each.windows.steps.low.shape[1] for each in outputs)
    values = blocks * span * len(outputs)
    aside = np.isin(runs[:, 0], data.held)
    if not aside.any():  # some runs must still tell when to stop
        aside = np.arange(len(aside)) % 10 == 9
    is_held = torch.tensor(aside, device=device)
    fitted, held = blocks * ~is_held, blocks * is_held
    upto = (fitted.cpu() * torch.tensor(sampling_weights(paths, runs))).cumsum(0)
    tested = torch.repeat_interleave(held if held.any() else fitted)
    tested = tested[torch.randperm(len(tested))[: _HELD_VALUES // span]]

    examples = int(fitted.sum())
    size = int(np.clip(min(_BATCH // span, examples // 16), 8, 128))
    if epochs is None:
        fewest, most = (math.ceil(updates * size / examples) for updates in _UPDATES)
        epochs = min(max(_PASSES, fewest), most, 40)
    done, rising = itertools.count(), _WARM_UP * epochs * math.ceil(examples / size)

    is_tied = any(network.ties for network in networks)

    def loss(positions: Tensor) -> Tensor:
        marks = torch.rand(len(positions), dtype=upto.dtype) * upto[-1]
        chosen = torch.searchsorted(upto, marks, right=True).to(device)
        misfit, nats = bound.terms(chosen, None)
        weight = min(1.0, 0.2 + 0.8 * next(done) / rising)
        if is_tied and nats.mean() < _FREE_NATS:
            weight = 0.2
        return ((misfit + weight * nats) / values[chosen]).mean()

    @torch.no_grad()
    def test() -> tuple[float, float]:
        random = torch.Generator().manual_seed(0)
        parts = [bound.terms(part, random) for part in tested.split(20_000 // span)]
        misfit, nats = (torch.cat(each) for each in zip(*parts, strict=True))
        return float(((misfit + nats) / values[tested]).mean()), float(nats.mean())

    Training(
        epochs=epochs,
        batch_size=size,
        learning_rate=1.2e-2,
        weight_decay=0.03,
        betas=(0.95, 0.99),
        soap=True,
    ).run(
        generator,
        loss,
        examples,
        held_out=prefer_late(lambda: test()[0], epochs),
        label="Training the paths",
    )
    nats = test()[1]
    return generator.cpu(), nats


@dataclasses.dataclass(frozen=True)
class _Bound:
    """The evidence lower bound of runs, whose designs are rows ``design`` of ``batch``."""

    generator: PathGenerator
    outputs: Sequence[OutputData]
    batch: Batch
    design: Tensor

    def terms(
        self, chosen: Tensor, random: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Each chosen run's negative log-likelihood, and the nats in its latent.

        The likelihood is estimated from one random window of each path.
        """
        latent, device = self.generator.latent, chosen.device
        batch = self.batch.select(self.design[chosen])
        pairs = list(zip(self.generator.networks, self.outputs, strict=True))
        conditions = [
            torch.cat([network.embedded(batch), output.known[chosen]], 1)
            for network, output in pairs
        ]
        z, nats = conditions[0][:, :0], torch.zeros(len(chosen), device=device)
        if latent:
            summaries = torch.cat([each.summaries[chosen] for each in self.outputs], 1)
            noise = torch.randn(len(chosen), latent.size, generator=random).to(device)
            z, nats = latent.encode(torch.cat(conditions, 1), summaries, noise)
        misfit = torch.zeros_like(nats)
        for (network, output), condition in zip(pairs, conditions, strict=True):
            has = output.count[chosen].nonzero()[:, 0]
            if not len(has):
                continue
            own, marks = chosen[has], torch.rand(len(has), generator=random).to(device)
            picked = output.first[own] + (marks * output.count[own]).long()
            steps = output.windows.select(picked).steps
            losses = network.sequence.loss(steps, torch.cat([condition, z], 1)[has])
            row = steps.counted.nonzero()[:, 0]
            misfit = misfit.index_add(0, has[row], losses * output.weight[own][row])
        return misfit, nats
