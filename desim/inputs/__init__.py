"""What feeds a model: distributions, schedules, and their fitting to data."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.inputs.adapters import as_distribution
    from desim.inputs.arrivals import Arrivals
    from desim.inputs.fitting import (
        PoorFitWarning,
        fit_distribution,
    )
    from desim.inputs.rates import fit_schedule
    from desim.inputs.shifts import ShiftResource
    from desim.inputs.tables import read_table
    from desim.inputs.unpacking import DataWarning

__all__ = [
    "Arrivals",
    "DataWarning",
    "PoorFitWarning",
    "ShiftResource",
    "as_distribution",
    "fit_distribution",
    "fit_schedule",
    "read_table",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "adapters": ["as_distribution"],
        "arrivals": ["Arrivals"],
        "fitting": ["PoorFitWarning", "fit_distribution"],
        "rates": ["fit_schedule"],
        "shifts": ["ShiftResource"],
        "tables": ["read_table"],
        "unpacking": ["DataWarning"],
    },
)
