"""Path outputs arranged by run, for training them together."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from surrogate.metamodels.data.paths import Paths
from surrogate.metamodels.heads.paths.network import DesignInfo, PathNetwork
from surrogate.metamodels.heads.paths.run_latent import SUMMARIES, summarise
from surrogate.nn.recurrent.windows import MAX_STEPS, Windows, cut
from surrogate.storage import AnyArray

_MIN_RUNS = 2000  # kept, however long the paths are


@dataclasses.dataclass(frozen=True)
class OutputData:
    """One output's training data. Each tensor has a row for each run."""

    windows: Windows
    first: Tensor  # the run's first window
    count: Tensor  # its number of windows; 0 if its path is empty or unsound
    weight: Tensor  # what makes one window's likelihood stand for the whole path's
    known: Tensor
    summaries: Tensor

    @classmethod
    def of(
        cls,
        network: PathNetwork,
        paths: Paths,
        info: DesignInfo,
        runs: AnyArray,
        local: AnyArray,
        rng: np.random.Generator,
        device: str,
    ) -> OutputData:
        """Prepare the paths of some runs, given as rows of design and replication.

        ``local`` has the features of the network's ties at each step.
        """
        lengths = lengths_in(runs, paths)
        paths, at = paths.where(paths.lengths > 0), np.flatnonzero(lengths)
        values = network.units.of_paths(paths, info)
        windows = cut(network.coding, values[:, None], paths.lengths, rng, local=local)
        owner = at[windows.path.numpy()]
        count = np.bincount(owner, minlength=len(runs))
        counted = np.bincount(owner, windows.steps.counted.sum(1).numpy(), len(runs))
        summaries = np.zeros((len(runs), SUMMARIES))
        scores = network.coding.columns[0].score(values)
        summaries[at] = summarise(scores, values, paths.lengths)
        return cls(
            windows.to(device),
            torch.tensor(count.cumsum() - count, device=device),
            torch.tensor(count, device=device),
            torch.tensor(count * lengths / counted.clip(min=1), device=device).float(),
            network.known(info, runs[:, 0], lengths).to(device),
            torch.tensor(summaries, device=device).float(),
        )


def some_runs(
    paths: Sequence[Paths], rng: np.random.Generator
) -> tuple[AnyArray, list[Paths]]:
    """As many runs as fit in memory, as rows of design and replication; and their paths."""
    width = max(int(each.run.max()) for each in paths) + 1
    lengths = np.zeros((paths[0].designs, width, len(paths)), int)
    has = np.zeros(lengths.shape[:2], bool)
    for k, each in enumerate(paths):
        lengths[each.design, each.run, k], has[each.design, each.run] = (
            each.lengths,
            True,
        )
    share = max(MAX_STEPS / lengths.sum(axis=(0, 1)).max(), _MIN_RUNS / has.sum())
    has &= rng.random(has.shape) < share
    for k in range(len(paths)):  # an output that few runs have must keep one
        has.flat[lengths[..., k].argmax()] = True
    return np.argwhere(has), [each.where(has[each.design, each.run]) for each in paths]


def lengths_in(runs: AnyArray, paths: Paths) -> AnyArray:
    """The length of each run's path; 0 if it has no sound one."""
    table = np.zeros(runs.max(axis=0) + 1, int)
    table[paths.design, paths.run] = paths.lengths
    return table[*runs.T]


def sampling_weights(paths: Sequence[Paths], runs: AnyArray) -> AnyArray:
    """How often to show each run.

    An error in one step grows with a path's memory, so designs with long memory are
    shown more often. They are the congested ones, and usually few.
    """
    table = np.ones(runs.max(axis=0) + 1)
    for each in paths:
        own = (1 + 8 * each.persistence(4).clip(0, 0.5)) ** 2
        table[each.design, each.run] = np.maximum(table[each.design, each.run], own)
    return table[*runs.T]
