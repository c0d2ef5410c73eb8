"""What feeds a model: distributions, schedules, and their fitting to data."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.inputs.adapters import as_distribution
    from desim.inputs.arrivals import Arrivals
    from desim.inputs.shifts import ShiftResource

__all__ = [
    "Arrivals",
    "ShiftResource",
    "as_distribution",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "adapters": ["as_distribution"],
        "arrivals": ["Arrivals"],
        "shifts": ["ShiftResource"],
    },
)
