"""Plot fitted distributions and schedules against their data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from desim.plots.canvas import new_axes

if TYPE_CHECKING:
    from desim.inputs.fitting import DistributionFit
    from desim.inputs.schedule_fitting import ScheduleFit

_POINTS, _DRAWS = 300, 200_000


def plot_qq(fit: DistributionFit, *, ax: Axes | None = None) -> Axes:
    """The data's quantiles against those of the three best fits."""
    ax = ax or new_axes((5, 4.6))
    n = len(fit.values)
    ranks = np.unique(np.linspace(0, n - 1, _POINTS).round().astype(int))
    seen, shares = np.sort(fit.values)[ranks], (ranks + 0.5) / n
    best = list(fit.distributions.items())[:3]
    for (name, distribution), marker in zip(best, "o+x", strict=False):
        draws = distribution.sample(np.random.default_rng(0), _DRAWS)
        ax.plot(np.quantile(draws, shares), seen, marker, markersize=3.5, label=name)
    ax.axline((seen[0], seen[0]), slope=1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="fitted quantile", ylabel="observed quantile")
    ax.legend(frameon=False)
    return ax


def plot_schedule(fit: ScheduleFit, *, ax: Axes | None = None) -> Axes:
    """The arrival rate over one period, with its interval."""
    ax = ax or new_axes((8, 3.4))
    edges = np.array([*fit.report["time"], fit.schedule.period])
    band = np.array(fit.report["low"])
    ax.stairs(
        fit.report["high"], edges, baseline=band, fill=True, alpha=0.25, color="C0"
    )
    ax.stairs(fit.report["rate"], edges, baseline=None, color="C0")
    ax.set(xlabel="time in the period", ylabel="arrival rate", xlim=(0, edges[-1]))
    ax.set_ylim(bottom=0)
    return ax
