"""``surrogate.load``: from a saved file, of any format version, to its object."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

from desim.core.io.files import PathLike
from surrogate import migration, storage

# The module of each class that a file may name. Only the one needed is imported.
_MODULES = {
    "Agent": "surrogate.inputs.agents.agent",
    "Combined": "surrogate.metamodels.combined",
    "DGGMM": "surrogate.metamodels.dggmm",
    "GGMM": "surrogate.metamodels.ggmm",
    "GMM": "surrogate.metamodels.gmm",
    "NIM": "surrogate.inputs.nim.model",
    "PiecewiseLinear": "surrogate.search.milp.piecewise",
    "Policy": "surrogate.policies.policy",
    "StandIn": "surrogate.standin.standin",
    "WGAN": "surrogate.inputs.wgan.model",
}


def load(path: PathLike) -> Any:
    """Open a saved surrogate, stand-in, policy or input model. No code in it runs."""
    document, arrays = storage.read(Path(path))
    name = str(document.get("kind"))
    if name not in _MODULES:
        raise ValueError(f"{path} holds a {name!r}, which this desim does not know")
    kind = getattr(importlib.import_module(_MODULES[name]), name)
    try:
        if document["version"] == 1:
            migration.upgrade(name, document["settings"], arrays)
        return storage.restore(kind, document["settings"], arrays)
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is not a whole {name}: {error!r}") from error
