"""The D-GGMM's generator: the paths of all the outputs of a run."""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from desim.core.limits import checked_size
from desim.core.streams import derive_seed, replication_normals
from surrogate.metamodels.heads.paths.network import DesignInfo, PathNetwork
from surrogate.metamodels.heads.paths.run_latent import RunLatent
from surrogate.metamodels.heads.paths.ties import LOOK_AHEAD, ScoredPaths, tied_features
from surrogate.storage import AnyArray, Arrays, set_weights, weights_of


class PathGenerator(nn.Module):
    """A conditional VAE of a run's paths, with an LSTM for each output as its decoder.

    ``latent`` is the size of the latent variable, which ties the paths as wholes. Each
    network's ``ties`` join them step by step.
    """

    def __init__(self, networks: Sequence[PathNetwork], latent: int) -> None:
        super().__init__()
        self.networks = list(networks)
        self.outputs = nn.ModuleList(networks)  # the same, for torch to find
        sources = {
            k: [tie.source for tie in each.ties] for k, each in enumerate(networks)
        }
        self.order = list(graphlib.TopologicalSorter(sources).static_order())
        context = sum(network.conditions for network in networks)
        self.latent = RunLatent(context, len(networks), latent) if latent else None

    @torch.no_grad()
    def generate(
        self,
        infos: Mapping[str, DesignInfo],
        natural: Mapping[str, AnyArray],
        seeds: Sequence[int],
        start: int,
        length: int | None,
    ) -> dict[str, AnyArray]:
        """Each output's paths, (m, n, t), given the lengths (m, n) that they would have."""
        networks = dict(zip(infos, self.networks, strict=True))
        embedded, divisors, lengths, tables = {}, {}, {}, {}
        for name, network in networks.items():
            embedded[name] = network.embedded(infos[name].batch)
            divisors[name] = network.units.divisors(infos[name])
            lengths[name] = network.possible(natural[name])
            m, n = lengths[name].shape
            longest = length or int(lengths[name].max())
            checked_size(f"the number of values of {name!r}", m * n * longest)
            tables[name] = np.full((m, n, longest), np.nan)
        for i, seed in enumerate(seeds):
            conditions = {
                name: torch.column_stack(
                    [
                        embedded[name][i].expand(n, -1),
                        network.known(infos[name], np.full(n, i), lengths[name][i]),
                    ]
                )
                for name, network in networks.items()
            }
            z = torch.zeros(n, 0)
            if self.latent:
                own = derive_seed(seed, "latent")
                noise = replication_normals(own, start, n, self.latent.size)
                context = torch.column_stack([*conditions.values()])
                z = self.latent(context, torch.from_numpy(noise).float())
            given = [np.c_[each, z] for each in conditions.values()]
            own_seeds = [derive_seed(seed, "paths", name) for name in networks]
            usual = [each[i] for each in lengths.values()]
            for k, values, steps in self._walk(given, usual, own_seeds, start, length):
                name = list(networks)[k]
                kept = np.arange(steps.max()) < steps[:, None]
                table = np.full(kept.shape, np.nan)
                table[kept] = values * divisors[name][i]
                tables[name][i, :, : steps.max()] = table[:, :length]
        return tables

    def _walk(
        self,
        conditions: Sequence[AnyArray],
        natural: Sequence[AnyArray],
        seeds: Sequence[int],
        start: int,
        length: int | None,
    ) -> Iterator[tuple[int, AnyArray, AnyArray]]:
        """Each output's number, its paths of one design end to end, and their lengths."""
        steps = list(natural)
        if length:  # a source goes on as far as a path that is tied to it looks
            steps = [np.full(len(each), length) for each in natural]
            for k in reversed(self.order):
                for tie in self.networks[k].ties:
                    j = tie.source
                    needed = tie.position(steps[k] + LOOK_AHEAD, natural[k], natural[j])
                    steps[j] = np.maximum(steps[j], np.ceil(needed).astype(int))
        scores: dict[int, ScoredPaths] = {}
        for k in self.order:
            network = self.networks[k]
            checked_size("the number of values of a path", int(steps[k].sum()))
            local = tied_features(network.ties, scores, steps[k], natural, k)
            values = network.walk(conditions[k], local, steps[k], seeds[k], start)
            if k != self.order[-1]:
                scores[k] = network.scores(values, steps[k])
            yield k, values, steps[k]

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        settings = {
            "outputs": [network.settings() for network in self.networks],
            "latent": self.latent.size if self.latent else 0,
        }
        return settings, weights_of(self)

    @classmethod
    def restore(
        cls, settings: dict[str, Any], arrays: Arrays, widths: tuple[int, int, int]
    ) -> PathGenerator:
        """The generator that ``state`` described."""
        latent = settings["latent"]
        networks = [
            PathNetwork.from_settings(own, widths, latent)
            for own in settings["outputs"]
        ]
        generator = cls(networks, latent)
        set_weights(generator, arrays)
        return generator
