"""One step of the process, compiled: update the LSTM, and draw the next departure."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, kernel, outlined
from surrogate.nn.recurrent import arithmetic as a
from surrogate.standin.generative import crowd
from surrogate.standin.generative import occupancy as o
from surrogate.storage import Arrays

Single = NDArray[np.float32]

WIDTH, MEMORY, CHOOSER = 64, 32, 32  # units: of the dense layers, the LSTM, the chooser
PARTS = 4  # Weibull distributions in the mixture
OUTPUTS = 1 + 3 * PARTS  # the log odds of no gap; then log weights, scales and shapes
LATENT = 2
SHIFTS = (WIDTH, WIDTH, OUTPUTS, CHOOSER)  # of the biases: first, hidden, last, shared
# Candidates to leave, with classes and without. In a larger crowd each stands for several.
STRATA, PLAIN_STRATA = 96, 24


class StepLayers(NamedTuple):
    """The networks for one run of one design. The last row of a layer is its bias.

    ``limits`` has the inputs' least and greatest values in training, and ``longest``
    the longest horizon there, in typical gaps.
    """

    limits: Single
    first: Single
    gates: Single
    hidden: Single
    last: Single
    shared: Single
    own: Single
    score: Single
    longest: Single


class Buffers(NamedTuple):
    """The LSTM's state, and room for the values on the way."""

    inputs: Single
    joined: Single  # the first layer's outputs, and then the LSTM's
    cell: Single
    wide: Single
    narrow: Single
    candidate: Single
    weights: NDArray[np.float64]
    rows: NDArray[np.int64]

    @classmethod
    def for_layers(cls, layers: StepLayers) -> Buffers:
        """Those of a part that is empty."""
        sizes = len(layers.first) - 1, WIDTH + MEMORY, MEMORY, 4 * MEMORY, WIDTH
        singles = (np.zeros(n, np.float32) for n in (*sizes, len(layers.own) - 1))
        return cls(*singles, np.zeros(STRATA), np.zeros(STRATA, np.int64))  # type: ignore[call-arg, arg-type]


def layers_for(
    weights: Arrays, embedded: Single, rng: np.random.Generator
) -> StepLayers:
    """Draw a run's latent variable, and fold it and the embedding into the biases."""
    shifts, mean, log_sd = np.split(embedded, [-2 * LATENT, -LATENT])
    drawn = weights["prior"][0] + weights["prior"][1:] @ rng.standard_normal(LATENT)
    latent = mean + np.exp(log_sd) * drawn
    moved = shifts + weights["from_latent"] @ latent
    own = {
        name: np.array(weights[name], np.float32, order="C")
        for name in StepLayers._fields
    }
    parts = np.split(moved, np.cumsum(SHIFTS[:-1]))
    for name, shift in zip(("first", "hidden", "last", "shared"), parts, strict=True):
        own[name][-1, : len(shift)] += shift
    return StepLayers(**own)


def check_weights(weights: Arrays, columns: int, frequencies: int) -> None:
    """Compiled code does not check its indices, so a file's shapes must be sound."""
    inputs = o.event_inputs(columns, frequencies)
    shapes = {
        "limits": (2, inputs),
        "first": (inputs + 1, WIDTH),
        "gates": (WIDTH + MEMORY + 1, 4 * MEMORY),
        "hidden": (WIDTH + MEMORY + 1, WIDTH),
        "last": (WIDTH + 1, a.LANES),
        "shared": (o.SHARED_INPUTS + 1, CHOOSER),
        "own": (o.OWN_INPUTS + columns + 1, CHOOSER),
        "score": (CHOOSER,),
        "longest": (1,),
    }
    for name, shape in shapes.items():
        if weights[name].shape != shape or not np.isfinite(weights[name]).all():
            raise ValueError(f"its layer {name!r} does not fit the others")


@kernel(allocates=False)
def advance(
    time: float,
    kind: int,
    ticket: int,
    which: float,
    when: float,
    who: float,
    state: Any,
    inside: Any,
    scales: Any,
    speeds: Any,
    layers: Any,
    buffers: Any,
) -> tuple[int, int, float]:
    """An event happens. The three chances are uniform draws.

    Returns the entity's ticket, which for a departure is drawn here, and the kind and
    the time of the next event, if nothing else happens first. The networks see a clock
    that runs at ``speeds``, by the number inside.
    """
    state[o.AHEAD] += (time - state[o.MODEL_TIME]) * (_speed(state, speeds) - 1)
    state[o.MODEL_TIME], now = time, time + state[o.AHEAD]
    slot = int(state[crowd.OLDEST])
    if kind == o.ARRIVAL:
        slot = crowd.enter(now, ticket, state, inside)
    elif kind == o.DEPARTURE:
        rank = _choose(now, who, state, inside, scales, layers, buffers)
        slot = crowd.slot_at(rank, state, inside)
    elif kind == o.REMOVAL:
        slot = crowd.slot_of(ticket, state, inside)
    ticket = int(inside[slot, crowd.TICKET])
    o.update(now, kind, slot, state, inside, scales, buffers.inputs)
    _remember(layers, buffers)
    if state[crowd.COUNT] == 0:
        return ticket, o.TICK, math.inf
    gap = _draw_gap(which, when, layers, buffers)
    horizon = o.horizon(now, state, scales)
    if horizon > 1.01 * layers.longest[0] * o.typical_gap(state[crowd.COUNT], scales):
        gap = min(gap, when)  # the records say nothing of so long a silence, so it ends
    due = time + min(gap, 1.0) * horizon / _speed(state, speeds)
    return ticket, o.DEPARTURE if gap <= 1 else o.TICK, due


@inlined
def _speed(state: Any, speeds: Any) -> Any:
    return speeds[min(int(state[crowd.COUNT]), len(speeds) - 1)]


@inlined
def _silu(values: Any) -> None:
    for i in range(len(values)):
        values[i] *= a.sigmoid(values[i])


@outlined
def _remember(layers: Any, buffers: Any) -> None:
    inputs, joined, cell, gates = buffers[:4]
    for i in range(len(inputs)):
        inputs[i] = min(max(inputs[i], layers.limits[0, i]), layers.limits[1, i])
    a.dense(inputs, layers.first, joined[:WIDTH])
    _silu(joined[:WIDTH])
    a.dense(joined, layers.gates, gates)
    for i in range(MEMORY):
        new = a.sigmoid(gates[i]) * a.tanh(gates[2 * MEMORY + i])
        cell[i] = a.sigmoid(gates[MEMORY + i]) * cell[i] + new
    for i in range(MEMORY):
        joined[WIDTH + i] = a.sigmoid(gates[3 * MEMORY + i]) * a.tanh(cell[i])


@outlined
def _draw_gap(which: Any, when: Any, layers: Any, buffers: Any) -> Any:
    """The time to the next departure, as a share of the horizon."""
    a.dense(buffers.joined, layers.hidden, buffers.narrow)
    _silu(buffers.narrow)
    out, weights = buffers.wide[: a.LANES], buffers.weights
    a.dense(buffers.narrow, layers.last, out)
    none = 1 / (1 + math.exp(-out[0]))
    none *= none > 1e-3  # what training never saw is improbable, and must be impossible
    if which < none:
        return 0.0
    for k in range(PARTS):
        weights[k] = out[1 + k]
    k = _pick(weights, PARTS, (which - none) / (1 - none))
    log_scale = 7 * math.tanh(out[1 + PARTS + k] / 7)
    shape = math.exp(1.2 + 2 * math.tanh(out[1 + 2 * PARTS + k] / 2 - 0.5))
    return math.exp(log_scale) * (-math.log(1 - when)) ** (1 / shape)


@outlined
def _choose(
    now: Any, who: Any, state: Any, inside: Any, scales: Any, layers: Any, buffers: Any
) -> Any:
    """The rank by age of the entity that leaves."""
    count = int(state[crowd.COUNT])
    if count == 1:
        return 0
    shared, own = buffers.narrow[:CHOOSER], buffers.wide[:CHOOSER]
    o.describe_departure(now, state, inside, scales, buffers.inputs)
    a.dense(buffers.inputs[: o.SHARED_INPUTS], layers.shared, shared)
    most = STRATA if inside.shape[1] > crowd.CLASS else PLAIN_STRATA
    strata, start, member = min(count, most), 0, who * 2**20 % 1
    for number in range(strata):
        size = o.stratum_end(number, start, strata, count) - start
        row = buffers.rows[number] = start + int(member * size)
        o.describe_candidate(now, row, state, inside, scales, buffers.candidate)
        a.dense(buffers.candidate, layers.own, own)
        for i in range(CHOOSER):
            own[i] = max(own[i] + shared[i], np.float32(0)) * layers.score[i]
        score = 0.0 if size == 1 else math.log(size)
        for i in range(0, CHOOSER, 4):
            score += (own[i] + own[i + 1]) + (own[i + 2] + own[i + 3])
        buffers.weights[number], start = score, start + size
    return buffers.rows[_pick(buffers.weights, strata, who)]


@inlined
def _pick(logs: Any, count: Any, chance: Any) -> Any:
    """One of the first ``count`` positions, given their log weights, which are spent."""
    top, total = -math.inf, 0.0
    for k in range(count):
        top = max(top, logs[k])
    for k in range(count):
        total += math.exp(logs[k] - top) if logs[k] - top > -20 else 0.0
        logs[k] = total
    for k in range(count - 1):
        if chance * total < logs[k]:
            return k
    return count - 1
