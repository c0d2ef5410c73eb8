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
    from desim.inputs.schedule_fitting import fit_schedule
    from desim.inputs.shifts import ShiftResource
    from desim.tables.read import read_table
    from desim.tables.warnings import DataWarning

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
        "desim.inputs.adapters": ["as_distribution"],
        "desim.inputs.arrivals": ["Arrivals"],
        "desim.inputs.fitting": ["PoorFitWarning", "fit_distribution"],
        "desim.inputs.schedule_fitting": ["fit_schedule"],
        "desim.inputs.shifts": ["ShiftResource"],
        "desim.tables.read": ["read_table"],
        "desim.tables.warnings": ["DataWarning"],
    },
)
