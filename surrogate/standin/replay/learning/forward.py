"""A stand-in's network in compiled code."""

from __future__ import annotations

import math

from desim.compiled.jit import kernel, outlined
from desim.core.types import Array

# The columns of a table of inputs, and the sources that are not a station's count.
SOURCE, VALUE, LINK, CENTRE, SPREAD, LOW, HIGH, SCALED = range(8)
GIVEN, CROWD, CLOCK = -1, -2, -3
PLAIN, LOG, ODDS = range(3)  # an input is taken as it is, or as a logarithm


@outlined
def evaluate(inputs: Array, hidden: Array, last: Array, out: Array) -> None:
    """``forward``, for other compiled code."""
    size, width = len(inputs), len(hidden)
    for i in range(size):
        x = min(max(inputs[i, VALUE], inputs[i, LOW]), inputs[i, HIGH])
        if inputs[i, LINK] != PLAIN:
            x = math.log(x / (1 - x) if inputs[i, LINK] == ODDS else x)
        x = (x - inputs[i, CENTRE]) / inputs[i, SPREAD]
        inputs[i, SCALED] = x if math.isfinite(x + inputs[i, VALUE]) else 0.0
    outputs = last.shape[1]
    for o in range(outputs):
        out[o] = last[width + size, o]
    for h in range(width + size):
        if h < width:
            x = hidden[h, size]
            for i in range(size):
                x += hidden[h, i] * inputs[i, SCALED]
            x /= math.sqrt(1 + x * x)
        else:
            x = inputs[h - width, SCALED]
        for o in range(outputs):
            out[o] += last[h, o] * x
    for o in range(outputs):
        out[o] = math.exp(min(out[o], 300.0))


@kernel(allocates=False)
def forward(inputs: Array, hidden: Array, last: Array, out: Array) -> None:
    """Write the network's outputs, which are positive, into ``out``.

    Shapes: ``inputs`` (i, 8), ``hidden`` (h, i + 1), ``last`` (h + i + 1, o).
    """
    evaluate(inputs, hidden, last, out)
