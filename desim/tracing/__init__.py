"""SimPy code, unchanged, as a graph, statistics, a log and a model."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.tracing.doubts import (
        EmptyTraceWarning,
        EventLimitError,
        UnfinishedWarning,
    )
    from desim.tracing.tracer import Run, Trace

__all__ = ["EmptyTraceWarning", "EventLimitError", "Run", "Trace", "UnfinishedWarning"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "doubts": ["EmptyTraceWarning", "EventLimitError", "UnfinishedWarning"],
        "tracer": ["Run", "Trace"],
    },
)
