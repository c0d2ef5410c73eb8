"""Learned surrogates of simulation models, on torch and torch-geometric."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from surrogate.encoding.domain import ExtrapolationWarning
    from surrogate.inputs.agents.agent import Agent
    from surrogate.inputs.nim.model import NIM
    from surrogate.inputs.wgan.model import WGAN
    from surrogate.learning.inference.infer import MisfitWarning, infer_parameters
    from surrogate.learning.learn import AccuracyWarning, learn
    from surrogate.loading import load
    from surrogate.metamodels.calibration import UncalibratedWarning
    from surrogate.metamodels.data.dataset import CommonNumbersWarning
    from surrogate.metamodels.dggmm import DGGMM
    from surrogate.metamodels.fit import fit
    from surrogate.metamodels.ggmm import GGMM
    from surrogate.metamodels.gmm import GMM
    from surrogate.policies.policy import Policy, UnsavedWhereWarning
    from surrogate.search.guided import Guided
    from surrogate.search.milp.method import MILP
    from surrogate.search.milp.piecewise import PiecewiseLinear
    from surrogate.search.ntk_ucb import NTKUCB
    from surrogate.standin.fitted import FidelityWarning
    from surrogate.standin.standin import StandIn
    from surrogate.trust.attribution import explain
    from surrogate.trust.discrimination import classifier_test, discriminator_test
    from surrogate.trust.guarded import Guarded
    from surrogate.trust.pemc import PEMC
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
    "MisfitWarning",
    "PiecewiseLinear",
    "Policy",
    "StandIn",
    "UncalibratedWarning",
    "UnsavedWhereWarning",
    "classifier_test",
    "discriminator_test",
    "explain",
    "fit",
    "infer_parameters",
    "learn",
    "load",
    "validate",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "surrogate.search.milp.method": ["MILP"],
        "surrogate.search.ntk_ucb": ["NTKUCB"],
        "surrogate.search.milp.piecewise": ["PiecewiseLinear"],
        "surrogate.policies.policy": ["Policy", "UnsavedWhereWarning"],
        "surrogate.inputs.agents.agent": ["Agent"],
        "surrogate.inputs.nim.model": ["NIM"],
        "surrogate.inputs.wgan.model": ["WGAN"],
        "surrogate.search.guided": ["Guided"],
        "surrogate.learning.inference.infer": ["MisfitWarning", "infer_parameters"],
        "surrogate.learning.learn": ["AccuracyWarning", "learn"],
        "surrogate.metamodels.data.dataset": ["CommonNumbersWarning"],
        "surrogate.metamodels.dggmm": ["DGGMM"],
        "surrogate.metamodels.fit": ["fit"],
        "surrogate.metamodels.ggmm": ["GGMM"],
        "surrogate.metamodels.gmm": ["GMM"],
        "surrogate.standin.fitted": ["FidelityWarning"],
        "surrogate.standin.standin": ["StandIn"],
        "surrogate.loading": ["load"],
        "surrogate.metamodels.calibration": ["UncalibratedWarning"],
        "surrogate.trust.discrimination": ["classifier_test", "discriminator_test"],
        "surrogate.encoding.domain": ["ExtrapolationWarning"],
        "surrogate.trust.pemc": ["PEMC"],
        "surrogate.trust.attribution": ["explain"],
        "surrogate.trust.guarded": ["Guarded"],
        "surrogate.trust.validation": ["validate"],
    },
)
