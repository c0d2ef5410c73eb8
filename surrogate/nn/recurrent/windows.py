"""Paths of any length, cut into windows of one length to train on."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from surrogate.nn.recurrent.coding import Coding
from surrogate.nn.recurrent.network import SequenceNetwork, WindowBatch
from surrogate.storage import AnyArray

MAX_STEPS = 4_000_000  # of longer data, a random share of the windows is kept
_WHOLE, _BLOCK, _LEAD = 128, 64, 12  # in rows


@dataclasses.dataclass(frozen=True)
class Windows:
    """Training data for a ``SequenceNetwork``.

    Attributes:
        steps: All the windows.
        path: The path that each comes from.
        block: Each window's number among the blocks of rows. Two windows with the
            same number count the same rows, so they are held out together.
    """

    steps: WindowBatch
    path: Tensor
    block: Tensor

    def __len__(self) -> int:
        return len(self.path)

    def select(self, chosen: Tensor) -> Windows:
        """Some of the windows, by position or by mask."""
        steps = WindowBatch(*(part[chosen] for part in self.steps))
        return Windows(steps, self.path[chosen], self.block[chosen])

    def to(self, device: torch.device | str | None) -> Windows:
        """The same windows on a device."""
        steps = WindowBatch(*(part.to(device) for part in self.steps))
        return Windows(steps, self.path.to(device), self.block.to(device))

    def mean_loss(self, network: SequenceNetwork, conditions: Tensor) -> float:
        """The loss for each value, given a row of ``conditions`` for each path."""
        total = 0.0
        parts = math.ceil(self.steps.low.numel() / 20_000)
        with torch.no_grad():
            for chosen in torch.arange(len(self)).tensor_split(min(parts, len(self))):
                some = self.select(chosen)
                total += float(network.loss(some.steps, conditions[some.path]).sum())
        return total / int(self.steps.counted.sum())


def prefer_late(loss: Callable[[], float], epochs: int) -> Callable[[], float]:
    """A held-out loss, to be called once an epoch, that slightly favours later ones.

    Early weights are noisy, as the learning rate is still high. They may win by chance
    on one step's likelihood, and yet their bias adds up along a path.
    """
    done = itertools.count()
    return lambda: loss() - 0.01 * next(done) / epochs


def cut(
    coding: Coding,
    rows: AnyArray,
    lengths: AnyArray,
    rng: np.random.Generator,
    *,
    local: AnyArray | None = None,
    restarts: bool = False,
) -> Windows:
    """Cut paths whose ``rows``, of shape (total, columns), lie end to end.

    A window inside a path begins with a few uncounted rows that warm the LSTM up.
    With ``restarts``, each block also appears as a path of its own: that is how a few
    long paths teach the network to begin.
    """
    d, longest = rows.shape[1], int(lengths.max())
    if restarts:
        size = int(np.clip(len(rows) // 40, min(8, longest), min(_BLOCK, longest)))
    else:
        size = longest if longest <= _WHOLE else _BLOCK
    blocks = -(-lengths // size)
    path = np.arange(len(lengths)).repeat(blocks)
    offset = (np.arange(len(path)) - (blocks.cumsum() - blocks)[path]) * size
    start = (lengths.cumsum() - lengths)[path] + offset
    count = np.minimum(size, lengths[path] - offset)
    lead = np.minimum(offset, _LEAD)
    room = _most_steps(coding) / (size * d * (1 + restarts))  # in windows
    chance = np.full(len(path), room / len(path))
    # Beginnings are rare in long paths, and every generated path has one.
    chance[offset == 0] = max(chance[0], 0.2 * room / len(lengths))
    kept = np.flatnonzero(rng.random(len(path)) < chance)

    span = np.arange((size + int(lead.max())) * d)
    at = ((start - lead)[kept, None] * d + span).clip(max=rows.size - 1)
    counted = (span >= lead[kept, None] * d) & (span < (lead + count)[kept, None] * d)
    inputs = _inputs_at(coding, rows, lengths, np.zeros(len(lengths)), at)
    if restarts:
        elapsed = np.r_[0, rows[:, 0].cumsum()]
        clocks = elapsed[start] - elapsed[start - offset] if coding.arrivals else offset
        anew = (start[kept, None] * d + span).clip(max=rows.size - 1)
        inputs = np.r_[inputs, _inputs_at(coding, rows, count, clocks, anew)]
        at, counted = np.r_[at, anew], np.r_[counted, span < count[kept, None] * d]
        kept = np.r_[kept, kept]
    if local is not None:
        inputs = np.concatenate([inputs, local[at // d]], axis=2, dtype=np.float32)
    ends = coding.intervals(rows[at[:, ::d].ravel() // d]).reshape(2, *at.shape)
    low, high = torch.tensor(ends, dtype=torch.float32)
    classes = torch.tensor(np.array(coding.classes, np.int16)[at % d])
    steps = WindowBatch(
        torch.from_numpy(inputs), low, high, classes, torch.tensor(counted)
    )
    return Windows(steps, torch.tensor(path[kept]), torch.tensor(kept))


def _most_steps(coding: Coding) -> float:
    """Many columns or classes make a step large, so fewer steps fit in memory."""
    return MAX_STEPS * min(1, 32 / coding.inputs)


def _inputs_at(
    coding: Coding, rows: AnyArray, lengths: AnyArray, clocks: AnyArray, at: AnyArray
) -> AnyArray:
    """The inputs at some steps, described a few paths at a time to bound memory."""
    inputs = np.empty((*at.shape, coding.inputs), np.float32)
    ends, d = lengths.cumsum(), rows.shape[1]
    groups = min(len(lengths), math.ceil(rows.size / _most_steps(coding)))
    for paths in np.array_split(np.arange(len(lengths)), groups):
        first, last = ends[paths[0]] - lengths[paths[0]], ends[paths[-1]]
        found = coding.describe(rows[first:last], lengths[paths], clocks[paths])
        inside = (at >= first * d) & (at < last * d)
        inputs[inside] = found[at[inside] - first * d]
    return inputs
