"""Plot a surrogate's validation: accuracy, calibration and quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from desim.core.io.files import PathLike
from desim.plots.accuracy import predicted_against_simulated
from desim.plots.canvas import literal, save_figure


def validation_figure(checks: Sequence[Any], path: PathLike | None = None) -> Figure:
    """One row of panels for each check that ``surrogate.validate`` made."""
    import matplotlib.pyplot as plt

    columns = max(map(panel_count, checks))
    figure, rows = plt.subplots(
        len(checks),
        columns,
        figsize=(4 * columns, 3.7 * len(checks)),
        layout="constrained",
        squeeze=False,
    )
    for axes, check in zip(rows, checks, strict=True):
        draw_check(check, axes)
    if path is not None:
        save_figure(figure, path)
    return figure


def panel_count(check: Any) -> int:
    """How many panels a check has."""
    return 2 + (check.ranks is not None)


def draw_check(check: Any, panels: Sequence[Axes]) -> None:
    """Draw one check's accuracy, its calibration, and its quantiles if it has ranks."""
    predicted_against_simulated(
        check.predicted, check.simulated, label=str(check.statistic), ax=panels[0]
    )
    _calibration(panels[1], check.coverage)
    if check.ranks is not None:
        _quantiles(panels[2], check.ranks, check.statistic.output)


def _calibration(ax: Axes, coverage: dict[float, float]) -> None:
    ax.axline((0.5, 0.5), slope=1, color="0.6", linewidth=1)
    ax.plot(list(coverage), list(coverage.values()), marker="o")
    ax.set(
        xlabel="stated level",
        ylabel="share of intervals that hold",
        title="Calibration: above the line is safe",
    )


def _quantiles(ax: Axes, ranks: Any, output: str) -> None:
    shares = special.ndtr(np.linspace(-2.5, 2.5, 41))
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    ax.plot(special.ndtri(shares), special.ndtri(np.quantile(ranks, shares)), ".")
    ax.set(
        xlabel="generated runs (normal score)",
        ylabel="real runs",
        title=f"QQ plot of {literal(output)}",
    )
