"""Pictures. Each function takes ``ax=None`` and returns the axes that it drew on."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.plots.accuracy import predicted_against_simulated
    from desim.plots.flow import draw_graph
    from desim.plots.queues import queue_lengths
    from desim.plots.search import plot_frontier, plot_progress

__all__ = [
    "draw_graph",
    "plot_frontier",
    "plot_progress",
    "predicted_against_simulated",
    "queue_lengths",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "accuracy": ["predicted_against_simulated"],
        "flow": ["draw_graph"],
        "queues": ["queue_lengths"],
        "search": ["plot_frontier", "plot_progress"],
    },
)
