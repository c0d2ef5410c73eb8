"""Discrete-event simulation with learned surrogates.

Write a model, trace it, simulate it, learn it, swap it in, optimise and confirm.
The surrogates themselves are in the ``surrogate`` package.
"""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim import analysis, extraction, inputs, models, optimize, plots, twin
    from desim.core.errors import (
        DependenceWarning,
        DesimWarning,
        IdenticalRunsWarning,
        MissingValuesWarning,
        SimulationError,
        SkewWarning,
        Unsupported,
    )
    from desim.core.estimation.estimate import Estimate
    from desim.core.estimation.statistics import Mean, Probability, Quantile, Variance
    from desim.core.evaluator import Evaluator
    from desim.core.graph import Graph
    from desim.core.model import Model
    from desim.core.samples import Samples
    from desim.core.streams import Streams
    from desim.extraction.extract import extract
    from desim.inputs.distributions import (
        Constant,
        Empirical,
        Exponential,
        Gamma,
        Lognormal,
        Triangular,
        Uniform,
    )
    from desim.inputs.schedules import Schedule
    from desim.optimize.minimize import maximize, minimize
    from desim.optimize.pareto import pareto
    from desim.optimize.space.space import Space
    from desim.optimize.space.variables import (
        Choice,
        Integer,
        Permutation,
        Real,
        Subset,
    )
    from desim.running.simulator import Simulator
    from desim.substitution.part import Part
    from desim.substitution.parts import SmallGainWarning, parts
    from desim.substitution.passages import Passages
    from desim.substitution.protocol import StandInProtocol
    from desim.substitution.record import record
    from desim.substitution.substitute import substitute
    from desim.substitution.substituted import LostStatisticWarning
    from desim.tracing.observe import observe
    from desim.tracing.trace import trace
    from desim.wrapping.wrap import wrap

__version__ = "0.2.0"

__all__ = [
    "Choice",
    "Constant",
    "DependenceWarning",
    "DesimWarning",
    "Empirical",
    "Estimate",
    "Evaluator",
    "Exponential",
    "Gamma",
    "Graph",
    "IdenticalRunsWarning",
    "Integer",
    "Lognormal",
    "LostStatisticWarning",
    "Mean",
    "MissingValuesWarning",
    "Model",
    "Part",
    "Passages",
    "Permutation",
    "Probability",
    "Quantile",
    "Real",
    "Samples",
    "Schedule",
    "SimulationError",
    "Simulator",
    "SkewWarning",
    "SmallGainWarning",
    "Space",
    "StandInProtocol",
    "Streams",
    "Subset",
    "Triangular",
    "Uniform",
    "Unsupported",
    "Variance",
    "analysis",
    "extract",
    "extraction",
    "inputs",
    "maximize",
    "minimize",
    "models",
    "observe",
    "optimize",
    "pareto",
    "parts",
    "plots",
    "record",
    "substitute",
    "trace",
    "twin",
    "wrap",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.core.errors": [
            "DependenceWarning",
            "DesimWarning",
            "IdenticalRunsWarning",
            "MissingValuesWarning",
            "SimulationError",
            "SkewWarning",
            "Unsupported",
        ],
        "desim.core.estimation.estimate": ["Estimate"],
        "desim.core.evaluator": ["Evaluator"],
        "desim.core.graph": ["Graph"],
        "desim.core.model": ["Model"],
        "desim.core.samples": ["Samples"],
        "desim.core.estimation.statistics": [
            "Mean",
            "Probability",
            "Quantile",
            "Variance",
        ],
        "desim.core.streams": ["Streams"],
        "desim.extraction.extract": ["extract"],
        "desim.inputs.distributions": [
            "Constant",
            "Empirical",
            "Exponential",
            "Gamma",
            "Lognormal",
            "Triangular",
            "Uniform",
        ],
        "desim.inputs.schedules": ["Schedule"],
        "desim.optimize.minimize": ["maximize", "minimize"],
        "desim.optimize.pareto": ["pareto"],
        "desim.optimize.space.space": ["Space"],
        "desim.optimize.space.variables": [
            "Choice",
            "Integer",
            "Permutation",
            "Real",
            "Subset",
        ],
        "desim.running.simulator": ["Simulator"],
        "desim.tracing.observe": ["observe"],
        "desim.substitution.part": ["Part"],
        "desim.substitution.parts": ["SmallGainWarning", "parts"],
        "desim.substitution.passages": ["Passages"],
        "desim.substitution.protocol": ["StandInProtocol"],
        "desim.substitution.record": ["record"],
        "desim.substitution.substitute": ["substitute"],
        "desim.substitution.substituted": ["LostStatisticWarning"],
        "desim.tracing.trace": ["trace"],
        "desim.wrapping.wrap": ["wrap"],
    },
    ["analysis", "extraction", "inputs", "models", "optimize", "plots", "twin"],
)
