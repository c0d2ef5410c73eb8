"""Plots of experimental designs, responses and sensitivity."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from desim.analysis.comparison import varying_parameters
from desim.analysis.sensitivity import Sensitivity
from desim.core.dotted import value_at
from desim.core.estimation.estimate import Estimate
from desim.core.model import Model, as_models
from desim.plots.canvas import (
    bar_lengths,
    draw_intervals,
    literal,
    mark_unbounded,
    new_axes,
)

_MOST_LINES = 10


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Draw each variable's first-order and total index, the largest at the top."""
    order = np.argsort(-result.total.value)
    rows = np.arange(len(order))
    ax = ax or new_axes((6.4, min(1.6 + 0.5 * len(rows), 30)))
    for shift, index, label in (
        (-0.2, result.first, "alone"),
        (0.2, result.total, "with interactions"),
    ):
        ax.barh(rows + shift, index.value[order], 0.38, label=label)
        draw_intervals(ax, index[order], rows + shift, "0.2")
    ax.set_yticks(rows, [literal(result.names[i]) for i in order])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(f"share of the variance of the {literal(result.statistic)}")
    ax.legend(loc="lower right")
    return ax


def design(
    models: Sequence[Model],
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a design over two parameters: by default, the first two that vary."""
    listed, _ = as_models(models)
    spare = [name for name in varying_parameters(listed) if name not in (x, y)]
    if len(spare) < (x is None) + (y is None):
        raise ValueError("fewer than two parameters vary among these models")
    x, y = x or spare.pop(0), y or spare.pop(0)
    ax = ax or new_axes((4.8, 4.4))
    ax.plot(_column(listed, x), _column(listed, y), "o", markersize=4)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    return ax


def response(
    models: Sequence[Model],
    estimates: Estimate,
    x: str,
    by: str | None = None,
    *,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the models' estimates against the parameter ``x``, a line for each ``by``.

    For a factorial design this is the interaction plot.
    """
    listed, _ = as_models(models)
    if np.shape(estimates.value) != (len(listed),):
        raise ValueError(f"pass one estimate for each of the {len(listed)} models")
    along = np.array(_column(listed, x))
    groups = np.array(_column(listed, by) if by else [0] * len(listed))
    if len(set(groups)) > _MOST_LINES:
        raise ValueError(f"{by} has more than {_MOST_LINES} values, too many for lines")
    ax = ax or new_axes()
    for group in dict.fromkeys(groups.tolist()):
        rows = np.flatnonzero(groups == group)
        if along.dtype.kind != "U":
            rows = rows[np.argsort(along[rows])]
        part, name = estimates[rows], f"{literal(by)} = {group}" if by else None
        bars = bar_lengths(part.value, part.low, part.high)
        style = "o-" if len(set(along[rows])) == len(rows) else "o"
        ax.errorbar(along[rows], part.value, bars, fmt=style, ms=4, label=name)
    mark_unbounded(ax, along, estimates)
    if along.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=literal(x), ylabel=literal(label))
    if by:
        ax.legend()
    return ax


def _column(models: Sequence[Model], name: str) -> list[Any]:
    values = [value_at(model, name) for model in models]
    numeric = all(isinstance(value, numbers.Real) for value in values)
    return values if numeric else [literal(value) for value in values]
