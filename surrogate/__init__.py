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
    from surrogate.metamodels.dataset import CommonNumbersWarning
    from surrogate.metamodels.dggmm import DGGMM
    from surrogate.metamodels.fitting import fit
    from surrogate.metamodels.ggmm import GGMM
    from surrogate.metamodels.gmm import GMM
    from surrogate.standin.standin import StandIn
    from surrogate.storage import load
    from surrogate.trust.calibration import UncalibratedWarning
    from surrogate.trust.domain import ExtrapolationWarning

__all__ = [
    "DGGMM",
    "GGMM",
    "GMM",
    "MILP",
    "NIM",
    "NTKUCB",
    "WGAN",
    "Agent",
    "CommonNumbersWarning",
    "ExtrapolationWarning",
    "PiecewiseLinear",
    "Policy",
    "StandIn",
    "UncalibratedWarning",
    "UnsavedWhereWarning",
    "fit",
    "load",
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
        "metamodels.dataset": ["CommonNumbersWarning"],
        "metamodels.dggmm": ["DGGMM"],
        "metamodels.fitting": ["fit"],
        "metamodels.ggmm": ["GGMM"],
        "metamodels.gmm": ["GMM"],
        "standin.standin": ["StandIn"],
        "storage": ["load"],
        "trust.calibration": ["UncalibratedWarning"],
        "trust.domain": ["ExtrapolationWarning"],
    },
)
