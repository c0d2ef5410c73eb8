"""Search methods for ``desim.minimize`` and ``desim.maximize``."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.optimize.annealing import Annealing
    from desim.optimize.approximation import SPSA, KieferWolfowitz, RobbinsMonro
    from desim.optimize.auto import Auto
    from desim.optimize.compass import COMPASS
    from desim.optimize.custom import Search
    from desim.optimize.evolution import Evolution
    from desim.optimize.gradient_descent import GradientDescent
    from desim.optimize.hmcts import HMCTS
    from desim.optimize.kn import KN
    from desim.optimize.local_search import LocalSearch
    from desim.optimize.ocba import OCBA
    from desim.optimize.random_search import RandomSearch
    from desim.optimize.result import NoGuaranteeWarning, Result
    from desim.optimize.rinott import Rinott
    from desim.optimize.sample_average import SampleAverage
    from desim.optimize.trust_region import TrustRegion

__all__ = [
    "COMPASS",
    "HMCTS",
    "KN",
    "OCBA",
    "SPSA",
    "Annealing",
    "Auto",
    "Evolution",
    "GradientDescent",
    "KieferWolfowitz",
    "LocalSearch",
    "NoGuaranteeWarning",
    "RandomSearch",
    "Result",
    "Rinott",
    "RobbinsMonro",
    "SampleAverage",
    "Search",
    "TrustRegion",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "annealing": ["Annealing"],
        "approximation": ["SPSA", "KieferWolfowitz", "RobbinsMonro"],
        "auto": ["Auto"],
        "compass": ["COMPASS"],
        "custom": ["Search"],
        "evolution": ["Evolution"],
        "gradient_descent": ["GradientDescent"],
        "hmcts": ["HMCTS"],
        "kn": ["KN"],
        "local_search": ["LocalSearch"],
        "ocba": ["OCBA"],
        "random_search": ["RandomSearch"],
        "result": ["NoGuaranteeWarning", "Result"],
        "rinott": ["Rinott"],
        "sample_average": ["SampleAverage"],
        "trust_region": ["TrustRegion"],
    },
)
