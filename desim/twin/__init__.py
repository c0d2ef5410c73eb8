"""From an event log to a model of the process, its forecasts, and its drift."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.twin.discovery.discover import discover
    from desim.twin.forecasting.forecast import Forecast
    from desim.twin.forecasting.state import State
    from desim.twin.log.log import Log, read_log
    from desim.twin.model import Twin
    from desim.twin.parts import Activity, Pool
    from desim.twin.uncertainty.misfit import Misfit
    from desim.twin.validation import MismatchWarning

__all__ = [
    "Activity",
    "Forecast",
    "Log",
    "Misfit",
    "MismatchWarning",
    "Pool",
    "State",
    "Twin",
    "discover",
    "read_log",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.twin.discovery.discover": ["discover"],
        "desim.twin.forecasting.forecast": ["Forecast"],
        "desim.twin.log.log": ["Log", "read_log"],
        "desim.twin.uncertainty.misfit": ["Misfit"],
        "desim.twin.model": ["Twin"],
        "desim.twin.parts": ["Activity", "Pool"],
        "desim.twin.forecasting.state": ["State"],
        "desim.twin.validation": ["MismatchWarning"],
    },
)
