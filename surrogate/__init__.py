"""Learned stand-ins for simulations, on torch and torch-geometric."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from surrogate.decisions.milp import MILP
    from surrogate.decisions.ntk import NTKUCB
    from surrogate.decisions.piecewise import PiecewiseLinear
    from surrogate.decisions.policy import Policy, UnsavedWhereWarning
    from surrogate.inputs.agents import Agent
    from surrogate.inputs.nim import NIM
    from surrogate.inputs.wgan import WGAN
    from surrogate.learning.guided import Guided
    from surrogate.learning.learn import AccuracyWarning, learn
    from surrogate.metamodels.dataset import CommonNumbersWarning
    from surrogate.metamodels.dggmm import DGGMM
    from surrogate.metamodels.fitting import fit
    from surrogate.metamodels.ggmm import GGMM
    from surrogate.metamodels.gmm import GMM
    from surrogate.standin.fitted import FidelityWarning
    from surrogate.standin.standin import StandIn
    from surrogate.storage import load
    from surrogate.trust.calibration import UncalibratedWarning
    from surrogate.trust.discrimination import classifier_test, discriminator_test
    from surrogate.trust.domain import ExtrapolationWarning
    from surrogate.trust.enhanced import PEMC
    from surrogate.trust.explanation import explain
    from surrogate.trust.guarded import Guarded
    from surrogate.trust.validation import validate

__all__ = [
    "DGGMM",
    "GGMM",
    "GMM",
    "MILP",
    "NIM",
    "NTKUCB",
    "PEMC",
    "WGAN",
    "AccuracyWarning",
    "Agent",
    "CommonNumbersWarning",
    "ExtrapolationWarning",
    "FidelityWarning",
    "Guarded",
    "Guided",
    "PiecewiseLinear",
    "Policy",
    "StandIn",
    "UncalibratedWarning",
    "UnsavedWhereWarning",
    "classifier_test",
    "discriminator_test",
    "explain",
    "fit",
    "learn",
    "load",
    "validate",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "decisions.milp": ["MILP"],
        "decisions.ntk": ["NTKUCB"],
        "decisions.piecewise": ["PiecewiseLinear"],
        "decisions.policy": ["Policy", "UnsavedWhereWarning"],
        "inputs.agents": ["Agent"],
        "inputs.nim": ["NIM"],
        "inputs.wgan": ["WGAN"],
        "learning.guided": ["Guided"],
        "learning.learn": ["AccuracyWarning", "learn"],
        "metamodels.dataset": ["CommonNumbersWarning"],
        "metamodels.dggmm": ["DGGMM"],
        "metamodels.fitting": ["fit"],
        "metamodels.ggmm": ["GGMM"],
        "metamodels.gmm": ["GMM"],
        "standin.fitted": ["FidelityWarning"],
        "standin.standin": ["StandIn"],
        "storage": ["load"],
        "trust.calibration": ["UncalibratedWarning"],
        "trust.discrimination": ["classifier_test", "discriminator_test"],
        "trust.domain": ["ExtrapolationWarning"],
        "trust.enhanced": ["PEMC"],
        "trust.explanation": ["explain"],
        "trust.guarded": ["Guarded"],
        "trust.validation": ["validate"],
    },
)
