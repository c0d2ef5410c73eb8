"""Pictures. Each function takes ``ax=None`` and returns the axes that it drew on."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.plots.accuracy import predicted_against_simulated
    from desim.plots.differences import comparison
    from desim.plots.flow import draw_graph
    from desim.plots.long_runs import batches, correlogram, welch
    from desim.plots.queues import queue_lengths
    from desim.plots.replications import control_variate, convergence, histogram
    from desim.plots.scenarios import design, response, sensitivity
    from desim.plots.search import frontier, progress

__all__ = [
    "batches",
    "comparison",
    "control_variate",
    "convergence",
    "correlogram",
    "design",
    "draw_graph",
    "frontier",
    "histogram",
    "predicted_against_simulated",
    "progress",
    "queue_lengths",
    "response",
    "sensitivity",
    "welch",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.plots.accuracy": ["predicted_against_simulated"],
        "desim.plots.differences": ["comparison"],
        "desim.plots.flow": ["draw_graph"],
        "desim.plots.long_runs": ["batches", "correlogram", "welch"],
        "desim.plots.queues": ["queue_lengths"],
        "desim.plots.replications": ["control_variate", "convergence", "histogram"],
        "desim.plots.scenarios": ["design", "response", "sensitivity"],
        "desim.plots.search": ["frontier", "progress"],
    },
)
