"""A layer and its activations in single precision, for the compiled step."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from desim.compiled.jit import inlined

LANES = 32  # a layer's outputs must be a multiple of this

_f = np.float32


@inlined
def dense(x: Any, layer: Any, out: Any) -> None:
    """Set ``out`` to ``x @ layer[:-1] + layer[-1]``, for contiguous arrays."""
    for start in range(0, len(out), LANES):
        _some_outputs(x, layer, out, start)


@intrinsic
def _some_outputs(typing: Any, x: Any, layer: Any, out: Any, start: Any) -> Any:
    """``LANES`` outputs of a layer, summed in registers.

    Numba's own loop cannot rule out that the arrays overlap, so it stores each
    partial sum, and takes three times as long.
    """

    def emit(context: Any, build: Any, signature: Any, values: Any) -> None:
        x, layer, out = (
            context.make_array(kind)(context, build, value)
            for kind, value in zip(signature.args[:3], values[:3], strict=True)
        )
        start, lanes = values[3], ir.VectorType(ir.FloatType(), LANES)
        spread = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

        def lanes_at(array: Any, offset: Any) -> Any:
            return build.bitcast(build.gep(array.data, [offset]), lanes.as_pointer())

        def row(i: Any) -> Any:
            offset = build.add(build.mul(i, out.nitems), start)
            return build.load(lanes_at(layer, offset), align=4)

        total = cgutils.alloca_once_value(build, row(x.nitems))
        with cgutils.for_range(build, x.nitems) as loop:
            one = build.load(build.gep(x.data, [loop.index]))
            first = build.insert_element(lanes(None), one, ir.IntType(32)(0))
            term = build.fmul(
                build.shuffle_vector(first, first, spread), row(loop.index)
            )
            build.store(build.fadd(build.load(total), term), total)
        build.store(build.load(total), lanes_at(out, start), align=4)

    return numba.void(x, layer, out, numba.intp), emit


@inlined
def tanh(x: Any) -> Any:
    """Lambert's continued fraction, within 1e-5. Unlike libm's tanh, it vectorises."""
    x = min(max(x, _f(-6.29)), _f(6.29))
    s = x * x
    top = (((s + _f(990)) * s + _f(135135)) * s + _f(4729725)) * s + _f(34459425)
    bottom = ((_f(45) * s + _f(13860)) * s + _f(945945)) * s + _f(16216200)
    return x * top / (bottom * s + _f(34459425))


@inlined
def sigmoid(x: Any) -> Any:
    """The logistic function."""
    return _f(0.5) + _f(0.5) * tanh(_f(0.5) * x)
