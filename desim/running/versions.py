"""How installed code, desim's own included, is named in the key of a stored run."""

from __future__ import annotations

import sys

# The oldest release whose stored runs are used. A change to desim that shows in most
# runs is found by the store's repeats. Raise this for one that shows in few.
OLDEST_REUSED = "0.1.0"

# The modules that a model can reach and that have moved since, by their names then.
_EARLIER_NAMES = {
    "desim.analysis.control_variate": "desim.analysis.controls",
    "desim.core.estimation.estimate": "desim.core.estimate",
    "desim.core.estimation.statistics": "desim.core.statistics",
    "desim.core.introspection.values": "desim.core.values",
    "desim.inputs.schedule_fitting": "desim.inputs.rates",
    "desim.tables.read": "desim.inputs.tables",
    "desim.wrapping.function": "desim.core.wrapped",
}


def versioned(module_name: object) -> str:
    """An installed module's name, and its package's version."""
    name = str(module_name)
    package = name.partition(".")[0]
    if package == "desim":
        return f"{_EARLIER_NAMES.get(name, name)} {OLDEST_REUSED}"
    loaded = sys.modules.get(package)
    return f"{name} {vars(loaded).get('__version__', '') if loaded else ''}"
