"""Station statistics, a flow graph and an event log from unchanged SimPy code."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.tracing.trace import Run, Trace
    from desim.tracing.warnings import (
        DowntimeWarning,
        EmptyTraceWarning,
        EventLimitError,
        HiddenQueueWarning,
        NoEffectWarning,
        UnadjustedWarning,
        UnfinishedWarning,
        UnseenRunsWarning,
    )

__all__ = [
    "DowntimeWarning",
    "EmptyTraceWarning",
    "EventLimitError",
    "HiddenQueueWarning",
    "NoEffectWarning",
    "Run",
    "Trace",
    "UnadjustedWarning",
    "UnfinishedWarning",
    "UnseenRunsWarning",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.tracing.warnings": [
            "DowntimeWarning",
            "EmptyTraceWarning",
            "EventLimitError",
            "HiddenQueueWarning",
            "NoEffectWarning",
            "UnfinishedWarning",
            "UnadjustedWarning",
            "UnseenRunsWarning",
        ],
        "desim.tracing.trace": ["Run", "Trace"],
    },
)
