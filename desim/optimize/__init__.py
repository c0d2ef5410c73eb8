"""Search methods for ``desim.minimize`` and ``desim.maximize``."""

from desim.optimize.auto import Auto
from desim.optimize.budget import Exhausted
from desim.optimize.evolution import Evolution
from desim.optimize.method import Method
from desim.optimize.problem import Problem
from desim.optimize.result import NoGuaranteeWarning, Result

__all__ = [
    "Auto",
    "Evolution",
    "Exhausted",
    "Method",
    "NoGuaranteeWarning",
    "Problem",
    "Result",
]
