"""The methods by name."""

from __future__ import annotations

import re
from typing import Any

import desim.optimize
from desim.core.errors import unknown_name
from desim.optimize.method import Method
from desim.optimize.methods.custom import Custom

NAMES = {
    "auto": "Auto",
    "annealing": "Annealing",
    "compass": "COMPASS",
    "evolution": "Evolution",
    "gradient": "GradientDescent",
    "hmcts": "HMCTS",
    "kiefer-wolfowitz": "KieferWolfowitz",
    "kn": "KN",
    "local": "LocalSearch",
    "ocba": "OCBA",
    "random": "RandomSearch",
    "rinott": "Rinott",
    "robbins-monro": "RobbinsMonro",
    "saa": "SampleAverage",
    "spsa": "SPSA",
    "trust-region": "TrustRegion",
}


def as_method(method: Any) -> Method:
    """The method that a name, a class, an object or a function stands for."""
    if isinstance(method, str):
        spellings = {_letters(key): name for key, name in NAMES.items()}
        spellings |= {_letters(name): name for name in NAMES.values()}
        spellings["simulatedannealing"] = "Annealing"
        if _letters(method) not in spellings:
            raise unknown_name("method", method, NAMES)
        method = getattr(desim.optimize, spellings[_letters(method)])
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if callable(method) and not isinstance(method, type):
        method = Custom(method)
    if not isinstance(method, Method):
        raise TypeError(
            f"method is {method!r}; pass a name like 'auto', an object from "
            "desim.optimize, or a function of a desim.optimize.Search"
        )
    return method


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())
