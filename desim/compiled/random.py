"""Random numbers for compiled code.

A stream's whole state is one ``uint64``, so making one costs nothing. Each function
takes the state and returns ``(value, next state)``::

    state = stream(key, 0)
    gap, state = exponential(state)

The bits are SplitMix64 (Steele, Lea and Flood 2014). Exponentials and normals come
from ziggurats, and gammas from a squeeze (both Marsaglia and Tsang 2000).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from desim.compiled import packing
from desim.compiled.jit import inlined, outlined
from desim.core.types import Array

Draw = tuple[float, np.uint64]

_STEP = np.uint64(0x9E3779B97F4A7C15)
_EXPONENTIAL_TAIL, _NORMAL_TAIL = 7.69711747013105, 3.654152885361009


def _ziggurat(
    density: Callable[[float], float],
    inverse: Callable[[float], float],
    tail: float,
    tail_area: float,
) -> tuple[Array, Array]:
    """The right edges of 256 layers of equal area, and the density at each."""
    area = tail * density(tail) + tail_area
    edges = [area / density(tail), tail]
    while len(edges) < 256:
        edges.append(inverse(area / edges[-1] + density(edges[-1])))
    edges.append(0.0)
    return np.array(edges), np.array([density(edge) for edge in edges])


_EXPONENTIAL_X, _EXPONENTIAL_Y = _ziggurat(
    lambda x: math.exp(-x),
    lambda y: -math.log(y),
    _EXPONENTIAL_TAIL,
    math.exp(-_EXPONENTIAL_TAIL),
)
_NORMAL_X, _NORMAL_Y = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)


@inlined
def _mixed(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _fraction(bits: np.uint64) -> float:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@inlined
def stream(key: np.uint64, name: Any) -> np.uint64:
    """The first state of a replication's stream. ``name`` is any whole number."""
    return _mixed(key ^ _mixed(np.uint64(name) + _STEP))


@inlined
def uniform(state: np.uint64) -> Draw:
    """A number in [0, 1)."""
    state += _STEP
    return _fraction(_mixed(state)), state


@inlined
def exponential(state: np.uint64) -> Draw:
    """An exponential number with mean 1."""
    state += _STEP
    bits = _mixed(state)
    layer = np.int64(bits & np.uint64(255))
    x = _fraction(bits) * _EXPONENTIAL_X[layer]
    if x < _EXPONENTIAL_X[layer + 1]:
        return x, state
    return _exponential_edge(x, layer, state)


@outlined
def _exponential_edge(x: float, layer: Any, state: np.uint64) -> Draw:
    height, state = uniform(state)
    if layer == 0:
        return _EXPONENTIAL_TAIL - math.log(1.0 - height), state
    low, high = _EXPONENTIAL_Y[layer], _EXPONENTIAL_Y[layer + 1]
    if low + height * (high - low) < math.exp(-x):
        return x, state
    height, state = uniform(state)  # after a rejection, any exact method will do
    return -math.log(1.0 - height), state


@inlined
def normal(state: np.uint64) -> Draw:
    """A standard normal number."""
    while True:
        state += _STEP
        bits = _mixed(state)
        layer = np.int64(bits & np.uint64(255))
        x = (2.0 * _fraction(bits) - 1.0) * _NORMAL_X[layer]
        if abs(x) < _NORMAL_X[layer + 1]:
            return x, state
        x, state = _normal_edge(x, layer, state)
        if x == x:
            return x, state


@outlined
def _normal_edge(x: float, layer: Any, state: np.uint64) -> Draw:
    """Settle a point near the curve. NaN means that it was rejected."""
    while layer == 0:
        beyond, state = exponential(state)
        height, state = exponential(state)
        beyond /= _NORMAL_TAIL
        if 2.0 * height > beyond * beyond:
            return math.copysign(_NORMAL_TAIL + beyond, x), state
    height, state = uniform(state)
    low, high = _NORMAL_Y[layer], _NORMAL_Y[layer + 1]
    inside = low + height * (high - low) < math.exp(-0.5 * x * x)
    return x if inside else math.nan, state


@outlined
def gamma(shape: float, state: np.uint64) -> Draw:
    """A gamma number with scale 1."""
    factor = 1.0
    if shape < 1.0:
        x, state = exponential(state)
        factor, shape = math.exp(-x / shape), shape + 1.0
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        x, state = normal(state)
        u, state = uniform(state)
        v, square = 1.0 + c * x, x * x
        v = v * v * v
        if v > 0.0 and (
            u < 1.0 - 0.0331 * square * square
            or math.log(u) < 0.5 * square + d * (1.0 - v + math.log(v))
        ):
            return factor * d * v, state


@inlined
def draw(packed: Array, index: Any, state: np.uint64) -> Draw:
    """Draw from the distribution at ``index`` of those given to ``packing.pack``."""
    row = np.int64(index) * packing.WIDTH
    kind, shift, scale = packed[row], packed[row + 1], packed[row + 2]
    if kind == packing.EXPONENTIAL:
        x, state = exponential(state)
    elif kind == packing.CONSTANT:
        x = 0.0
    else:
        x, state = _standard(packed, row, state)
    return shift + scale * x, state


@outlined
def _standard(packed: Array, row: Any, state: np.uint64) -> Draw:
    """A draw before its shift and scale."""
    kind, a, b = packed[row], packed[row + 3], packed[row + 4]
    if kind == packing.LOGNORMAL:
        x, state = normal(state)
        return math.exp(a * x), state
    if kind == packing.GAMMA:
        return gamma(a, state)
    while kind == packing.NORMAL:  # between the bounds a and b
        x, state = normal(state)
        if a < x < b:
            return x, state
    if kind == packing.BETA:
        x, state = gamma(a, state)
        y, state = gamma(b, state)
        return x / (x + y), state
    u, state = uniform(state)
    if kind == packing.TRIANGULAR:
        u = math.sqrt(u * a) if u < a else 1.0 - math.sqrt((1.0 - u) * (1.0 - a))
    elif kind == packing.WEIBULL:
        u = (-math.log(1.0 - u)) ** (1.0 / a)
    elif kind == packing.LOGLOGISTIC:
        u = (u / (1.0 - u)) ** (1.0 / a)
    elif kind == packing.PARETO:
        u = (1.0 - u) ** (-1.0 / a)
    elif kind == packing.VALUES:
        u = packed[int(a) + int(u * b)]
    elif kind == packing.WEIGHTED:
        low, high = int(a), int(a + b) - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if u < packed[middle] else (middle + 1, high)
        u = packed[low + int(b)]
    return u, state
