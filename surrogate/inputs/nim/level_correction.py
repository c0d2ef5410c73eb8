"""Correcting the bias in the mean of a NIM's long generated paths."""

from __future__ import annotations

import copy
import dataclasses
import math

import numpy as np
import torch

from surrogate.inputs.nim.process import InputProcess
from surrogate.nn.recurrent.coding import PathSampler
from surrogate.nn.recurrent.compiled import NOISES
from surrogate.nn.recurrent.network import PARTS
from surrogate.storage import AnyArray

_ROWS = 200_000  # generated for each trial
_STEP, _MOST = 0.02, 0.1  # shifts, in normal scores


def level_corrected(
    process: InputProcess,
    rows: AnyArray,
    lengths: AnyArray,
    conditions: AnyArray,
    local: AnyArray,
    rng: np.random.Generator,
) -> InputProcess:
    """The process, shifted so that its paths have the mean score of the data.

    Where values persist, an error far too small to show in one step builds up, and a
    long run settles some percent off. Only a single column of numbers is corrected.
    """
    coding = process.coding
    if (
        process.independent
        or rows.shape[1] > 1
        or coding.classes[0]
        or not np.ptp(rows)
    ):
        return process
    kept = max(1, int(np.searchsorted(lengths.cumsum(), 5 * _ROWS)))
    size = int(lengths[:kept].sum())
    copies = math.ceil(_ROWS / size)
    conditions = np.tile(conditions[:kept], (copies, 1))
    lengths, local = np.tile(lengths[:kept], copies), np.tile(local[:size], (copies, 1))
    noise = rng.standard_normal((size * copies, NOISES))
    aim = coding.scores(rows[:size])[:, 0].mean()

    def gap(shift: float) -> float:
        sampler = PathSampler(coding, _shifted(process, shift).weights, conditions)
        made = sampler.generate(noise, lengths, local)
        return float(coding.scores(made)[:, 0].mean() - aim)

    first = gap(0.0)
    if abs(first) < 0.01:  # as close as so many rows can tell
        return process
    gaps = {0.0: first}
    shift = -math.copysign(_STEP, first)
    for _ in range(3):
        gaps[shift] = gap(shift)
        if abs(gaps[shift]) < 0.003 or gaps[shift] == first or not shift:
            break
        shift = float(np.clip(shift * first / (first - gaps[shift]), -_MOST, _MOST))
    return _shifted(process, min(gaps, key=lambda each: abs(gaps[each])))


def _shifted(process: InputProcess, shift: float) -> InputProcess:
    network = copy.deepcopy(process.network)
    with torch.no_grad():
        network.last.bias.view(PARTS, -1)[1] += shift
    return dataclasses.replace(process, network=network)
