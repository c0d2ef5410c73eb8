"""Search methods for ``desim.minimize``, and the results of it and of ``pareto``."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.optimize.front.result import Front, NothingFeasibleWarning
    from desim.optimize.methods.annealing import Annealing
    from desim.optimize.methods.auto import Auto
    from desim.optimize.methods.compass import COMPASS
    from desim.optimize.methods.custom import Search
    from desim.optimize.methods.evolution import Evolution
    from desim.optimize.methods.gradient_descent import GradientDescent
    from desim.optimize.methods.hmcts import HMCTS
    from desim.optimize.methods.local_search import LocalSearch
    from desim.optimize.methods.random_search import RandomSearch
    from desim.optimize.methods.sample_average import SampleAverage
    from desim.optimize.methods.stochastic_approximation import (
        SPSA,
        KieferWolfowitz,
        RobbinsMonro,
    )
    from desim.optimize.methods.trust_region.search import TrustRegion
    from desim.optimize.result import NoGuaranteeWarning, Result
    from desim.optimize.selection.kn import KN
    from desim.optimize.selection.ocba import OCBA
    from desim.optimize.selection.rinott import Rinott

__all__ = [
    "COMPASS",
    "HMCTS",
    "KN",
    "OCBA",
    "SPSA",
    "Annealing",
    "Auto",
    "Evolution",
    "Front",
    "GradientDescent",
    "KieferWolfowitz",
    "LocalSearch",
    "NoGuaranteeWarning",
    "NothingFeasibleWarning",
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
        "desim.optimize.front.result": ["Front", "NothingFeasibleWarning"],
        "desim.optimize.methods.annealing": ["Annealing"],
        "desim.optimize.methods.stochastic_approximation": [
            "SPSA",
            "KieferWolfowitz",
            "RobbinsMonro",
        ],
        "desim.optimize.methods.auto": ["Auto"],
        "desim.optimize.methods.compass": ["COMPASS"],
        "desim.optimize.methods.custom": ["Search"],
        "desim.optimize.methods.evolution": ["Evolution"],
        "desim.optimize.methods.gradient_descent": ["GradientDescent"],
        "desim.optimize.methods.hmcts": ["HMCTS"],
        "desim.optimize.selection.kn": ["KN"],
        "desim.optimize.methods.local_search": ["LocalSearch"],
        "desim.optimize.selection.ocba": ["OCBA"],
        "desim.optimize.methods.random_search": ["RandomSearch"],
        "desim.optimize.result": ["NoGuaranteeWarning", "Result"],
        "desim.optimize.selection.rinott": ["Rinott"],
        "desim.optimize.methods.sample_average": ["SampleAverage"],
        "desim.optimize.methods.trust_region.search": ["TrustRegion"],
    },
)
