"""Make axes, escape labels, draw intervals, and save figures."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from desim.core.estimation.estimate import Estimate
from desim.core.io.files import PathLike, atomic
from desim.core.types import Array


def new_axes(size: tuple[float, float] = (6.4, 4.0), *, on_screen: bool = True) -> Axes:
    """Axes in a new figure, which pyplot knows of only if it is ``on_screen``."""
    if not on_screen:
        return Figure(figsize=size, layout="constrained").add_subplot()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def printable(value: Any, longest: int = 60) -> str:
    """A name on one line, without control characters, and cut in its middle if long."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


def literal(value: Any) -> str:
    r"""A name as a label that matplotlib will not read as a formula.

    >>> print(literal("cost in $ or $k"))
    cost in \$ or \$k
    """
    return printable(value).replace("$", r"\$")


def draw_intervals(ax: Axes, estimates: Estimate, rows: Any, colours: Any) -> None:
    """Draw horizontal intervals. An unbounded end runs to the edge of the axes."""
    ends = np.array([estimates.low, estimates.high])
    finite = ends[np.isfinite(ends)]
    ax.update_datalim(np.c_[finite, np.zeros(len(finite))])
    ax.autoscale_view()
    low, high = np.clip(ends, *ax.get_xlim())
    ax.hlines(rows, low, high, colors=colours)


def bar_lengths(value: Any, low: Any, high: Any) -> Array:
    """The lengths of error bars, of shape (2, m). See ``mark_unbounded`` for open ends."""
    lengths = np.reshape([value - low, high - value], (2, -1))
    return np.where(np.isfinite(lengths), lengths, 0.0).clip(0)


def mark_unbounded(ax: Axes, x: Any, estimates: Estimate) -> None:
    """Draw each unbounded end as a dotted line to the edge, so that it looks unsure."""
    x, value, low, high = np.atleast_1d(
        x, estimates.value, estimates.low, estimates.high
    )
    for end, edge in zip((low, high), ax.get_ylim(), strict=True):
        if (rows := np.isinf(end) & np.isfinite(value)).any():
            ax.vlines(x[rows], value[rows], edge, colors="0.5", linestyles=":")


def figure_svg(figure: Figure | Axes) -> str:
    """A figure as an ``<svg>`` element, with its text kept as text."""
    buffer = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "desim"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|.* not support .* natively")
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        whole_figure(figure).savefig(buffer, format="svg", metadata=blank)
    text = buffer.getvalue()
    return re.sub(
        r"<metadata>.*?</metadata>", "", text[text.index("<svg") :], flags=re.S
    )


def save_figure(figure: Figure | Axes, path: PathLike) -> None:
    """Write a figure in the format that the suffix names."""
    whole, suffix = whole_figure(figure), Path(path).suffix.lower().lstrip(".")
    if suffix not in whole.canvas.get_supported_filetypes():
        raise ValueError(
            f"cannot write {path}: the name must end in .png, .svg or .pdf"
        )
    with atomic(path) as scratch:
        if suffix == "svg":
            scratch.write_text(figure_svg(whole), encoding="utf-8")
        else:
            dpi = min(150, 8000 / max(whole.get_size_inches()))
            whole.savefig(scratch, format=suffix, dpi=dpi)


def whole_figure(figure: Any) -> Figure:
    """A figure itself, or the one that some axes belong to."""
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure
