"""How installed code, desim's own included, is named in the key of a stored run."""

from __future__ import annotations

import sys
from collections.abc import Collection

OLDEST_REUSED = "0.1.0"  # the oldest release whose stored runs are used

# A store's repeats find a change to desim that shows in most runs. One that may show in
# only a few is listed here, by the public name that it affects and with its release.
_CHANGED = {"QueueingNetwork": "0.2.0", "observe": "0.2.0"}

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


def changes_to(names: Collection[str]) -> list[tuple[str, str]]:
    """Those of some names whose runs have changed, each with the release that did it."""
    return [(name, release) for name, release in _CHANGED.items() if name in names]
