"""The sequence network's step in numba: torch takes a thousand times longer for one.

The same loop describes observed paths for training and generates new ones, so the
network's inputs cannot differ between the two.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from desim.compiled.jit import inlined, kernel
from surrogate.nn.recurrent.arithmetic import LANES, dense, sigmoid, tanh
from surrogate.nn.recurrent.network import MIN_SD, PARTS, SequenceNetwork
from surrogate.nn.recurrent.scores import EDGE
from surrogate.storage import AnyArray

# A path's memory: these slots, then three for each column (its latest score, and a
# quick and a slow moving average).
CLOCK, AGE, SCORE, SIZE, ATOM, CLASS, SLOTS = range(7)
PLAIN_INPUTS = 11
NOISES = 3  # standard normals that a step uses

_f = np.float32


class CodingTables(NamedTuple):
    """A ``Coding`` as arrays. The first three have a padded row for each column."""

    knots: AnyArray
    values: AnyArray
    middles: AnyArray  # the score that stands for an atom
    columns: AnyArray  # for each: whole or not, classes, mean, sd, values at -+reach
    frequencies: AnyArray
    arrivals: bool
    horizon: float
    oldest: float
    classes: int
    reach: float


class Weights(NamedTuple):
    """A network's layers as (inputs, outputs) matrices, with the bias as a last row."""

    gates: AnyArray
    first: AnyArray
    second: AnyArray
    last: AnyArray
    latent: AnyArray
    components: int


def export(network: SequenceNetwork) -> Weights:
    """The decoder's weights, laid out for ``walk``."""
    w = {k: v.detach().cpu().numpy() for k, v in network.state_dict().items()}
    bias = w["lstm.bias_ih_l0"] + w["lstm.bias_hh_l0"]
    layers = [np.c_[w["lstm.weight_hh_l0"], w["lstm.weight_ih_l0"], bias]]
    layers += [np.c_[w[f"{n}.weight"], w[f"{n}.bias"]] for n in Weights._fields[1:4]]
    if any(len(layer) % LANES for layer in layers[:3]):
        raise ValueError(f"the sizes of the layers must be multiples of {LANES}")
    outputs = len(layers[-1])
    layers[-1] = np.pad(layers[-1], ((0, -outputs % LANES), (0, 0)))
    gates, first, second, last = (np.array(a.T, _f, order="C") for a in layers)
    return Weights(gates, first, second, last, w["latent"].copy(), outputs // PARTS)


_EMPTY = np.zeros((0, 0), _f)
NO_WEIGHTS = Weights(_EMPTY, _EMPTY, _EMPTY, _EMPTY, np.zeros(0, _f), 0)


def workspace(weights: Weights, inputs: int) -> AnyArray:
    """Room for the layers' values."""
    return np.zeros((5, max(inputs, *weights.gates.shape, *weights.last.shape)), _f)


@kernel(allocates=False)
def walk(
    tables: CodingTables,
    weights: Weights,
    work: AnyArray,
    lengths: AnyArray,
    memories: AnyArray,
    cells: AnyArray,
    conditions: AnyArray,
    local: AnyArray,
    noise: AnyArray,
    values: AnyArray,
    scores: AnyArray,
    inputs: AnyArray,
) -> None:
    """Advance paths, whose steps lie end to end in the last five arguments.

    ``memories`` and ``cells`` (the LSTM's state) have a row for each path and are
    updated. With ``noise``, the ``values`` are generated. Without, they are read with
    their ``scores``; and without weights too, only ``inputs`` is written.
    ``work`` is from ``workspace``.
    """
    knots, table, middles, columns, frequencies = tables[:5]
    gate_weights, first, second, last, latent, components = weights
    d, size = len(columns), cells.shape[1] // 2
    own = PLAIN_INPUTS + d - 1 + tables.classes + 2 * len(frequencies)
    known = work[0][: size + own + local.shape[1] + conditions.shape[1]]
    gates, out = work[1][: 4 * size], work[2][: last.shape[1]]
    hidden, extra = work[3][: len(latent)], work[4][: len(latent)]
    state, x, at = known[:size], known[size:], 0
    for path in range(len(lengths)):
        memory, cell = memories[path], cells[path, size:]
        for i in range(size):
            state[i] = cells[path, i]
        for i in range(conditions.shape[1]):
            x[own + local.shape[1] + i] = conditions[path, i]
        for step in range(lengths[path]):
            j = step % d
            _describe(memory, j, d, tables.horizon, tables.classes, frequencies, x)
            for i in range(local.shape[1]):
                x[own + i] = local[at, i]
            if size:
                dense(known, gate_weights, gates)
                _lstm_update(gates, cell, state)
            else:
                for i in range(inputs.shape[1]):
                    inputs[at, i] = x[i]
            classes = int(columns[j, 1])
            if len(noise):
                dense(known, first, hidden)
                _decode(hidden, _f(noise[at, 0]), latent, second, extra)
                dense(hidden, last, out)
                k = _component(out, classes or components, noise[at, 1])
                score = _draw(out, components, k, x, noise[at, 2])
                i = 2 * k if classes else _piece(knots, j, score)
                value, rise = table[j, i], table[j, i + 1] - table[j, i]
                if rise > 0:
                    share = (score - knots[j, i]) / (knots[j, i + 1] - knots[j, i])
                    value = min(value + rise * share, table[j, i + 1])
                else:
                    score = middles[j, i]
                values[at] = np.rint(value) if columns[j, 0] else value
                atom = rise == 0
            else:
                score, atom = scores[at, 0], scores[at, 1] > 0
            clipped = min(max(values[at], columns[j, 4]), columns[j, 5])
            memory[SIZE] = min(max((clipped - columns[j, 2]) / columns[j, 3], -6), 6)
            memory[ATOM] = atom and not columns[j, 0]
            memory[CLASS] = values[at] + 1 if classes else 0
            _update_averages(memory, j, min(max(score, -tables.reach), tables.reach))
            if j == d - 1:
                memory[AGE] = min(memory[AGE] + 1, tables.oldest)
                memory[CLOCK] += values[at - j] if tables.arrivals else 1.0
            at += 1
        for i in range(size):
            cells[path, i] = state[i]


@inlined
def _describe(
    memory: AnyArray,
    column: int,
    d: int,
    horizon: float,
    classes: int,
    frequencies: AnyArray,
    x: AnyArray,
) -> None:
    """Write what the network is clipped before a step."""
    own, age = SLOTS + 3 * column, memory[AGE]
    x[0], x[1], x[2], x[3] = memory[SCORE], memory[own], memory[SIZE], memory[ATOM]
    x[4], x[5] = memory[own + 1], memory[own + 2]
    x[6], x[7], x[8], x[9] = age == 0, 2 / (2 + age), 8 / (8 + age), 40 / (40 + age)
    x[10] = min(memory[CLOCK] / horizon, 1.0) if horizon else 0.0
    at = PLAIN_INPUTS
    for i in range(1, d):
        x[at] = i == column
        at += 1
    for i in range(classes):
        x[at] = memory[CLASS] == i + 1
        at += 1
    for frequency in frequencies:
        turns = frequency * memory[CLOCK]
        angle = _f(2 * math.pi * (turns - np.floor(turns)))
        x[at], x[at + 1] = math.sin(angle), math.cos(angle)
        at += 2


@inlined
def _update_averages(memory: AnyArray, column: int, score: float) -> None:
    own = SLOTS + 3 * column
    memory[SCORE] = memory[own] = score
    memory[own + 1] += 0.1 * (score - memory[own + 1])
    # A running mean at first, so that it means the same in a young path and an old one.
    memory[own + 2] += (score - memory[own + 2]) * max(0.01, 1 / (memory[AGE] + 8))


@inlined
def _lstm_update(gates: AnyArray, cell: AnyArray, state: AnyArray) -> None:
    """The LSTM's update, with the gates in torch's order."""
    n = len(cell)
    input_, forget, new, output = gates[:n], gates[n:], gates[2 * n :], gates[3 * n :]
    for i in range(n):
        cell[i] = sigmoid(forget[i]) * cell[i] + sigmoid(input_[i]) * tanh(new[i])
    for i in range(n):
        state[i] = sigmoid(output[i]) * tanh(cell[i])


@inlined
def _decode(
    hidden: AnyArray, z: Any, latent: AnyArray, second: AnyArray, extra: AnyArray
) -> None:
    for i in range(len(hidden)):
        value = hidden[i] + z * latent[i]
        hidden[i] = value * sigmoid(value)
    dense(hidden, second, extra)
    for i in range(len(hidden)):
        hidden[i] += extra[i] * sigmoid(extra[i])


@inlined
def _component(out: AnyArray, n: int, normal: float) -> int:
    """Pick from the softmax of the first ``n`` entries, which this overwrites."""
    top, total = out[0], 0.0
    for k in range(n):
        top = max(top, out[k])
    for k in range(n):
        out[k] = math.exp(out[k] - top)
        total += out[k]
    left = total * math.erfc(normal * 0.5**0.5) / 2
    for k in range(n - 1):
        left -= out[k]
        if left < 0:
            return k
    return n - 1


@inlined
def _draw(out: AnyArray, n: int, k: int, x: AnyArray, normal: float) -> float:
    mean = out[n + k] + out[3 * n + k] * x[0] + out[4 * n + k] * x[1]
    sd = math.exp(min(out[2 * n + k], _f(2))) + MIN_SD
    return min(max(mean + sd * normal, -EDGE), EDGE - 1e-9)


@inlined
def _piece(knots: AnyArray, column: int, score: float) -> int:
    """The last knot at or below a score."""
    low, span = 0, knots.shape[1] - 1
    while span > 1:
        half = span // 2
        low += half * (knots[column, low + half] <= score)
        span -= half
    return low
