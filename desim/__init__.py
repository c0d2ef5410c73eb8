"""Discrete-event simulation with learned surrogates.

Write a model, trace it, simulate it, learn it, swap it in, optimise and confirm.
The surrogates themselves are in the ``surrogate`` package.
"""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim import analysis, inputs, models, optimize, plots, twin
    from desim.core.errors import (
        DependenceWarning,
        DesimWarning,
        IdenticalRunsWarning,
        MissingValuesWarning,
        SimulationError,
        SkewWarning,
        Unsupported,
    )
    from desim.core.estimate import Estimate
    from desim.core.evaluator import Evaluator
    from desim.core.graph import Graph
    from desim.core.model import Model
    from desim.core.samples import Samples
    from desim.core.statistics import Mean, Probability, Quantile, Variance
    from desim.core.streams import Streams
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
    from desim.optimize.search import maximize, minimize
    from desim.optimize.space import Space
    from desim.optimize.variables import Choice, Integer, Permutation, Real, Subset
    from desim.running.simulator import Simulator
    from desim.substitution.part import Part
    from desim.substitution.passages import Passages
    from desim.substitution.protocol import StandInProtocol
    from desim.substitution.record import record
    from desim.substitution.substitute import substitute
    from desim.tracing.observing import observe
    from desim.tracing.tracer import trace
    from desim.tracing.wrapping import wrap

__version__ = "0.1.0"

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
    "Space",
    "StandInProtocol",
    "Streams",
    "Subset",
    "Triangular",
    "Uniform",
    "Unsupported",
    "Variance",
    "analysis",
    "inputs",
    "maximize",
    "minimize",
    "models",
    "observe",
    "optimize",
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
        "core.errors": [
            "DependenceWarning",
            "DesimWarning",
            "IdenticalRunsWarning",
            "MissingValuesWarning",
            "SimulationError",
            "SkewWarning",
            "Unsupported",
        ],
        "core.estimate": ["Estimate"],
        "core.evaluator": ["Evaluator"],
        "core.graph": ["Graph"],
        "core.model": ["Model"],
        "core.samples": ["Samples"],
        "core.statistics": ["Mean", "Probability", "Quantile", "Variance"],
        "core.streams": ["Streams"],
        "inputs.distributions": [
            "Constant",
            "Empirical",
            "Exponential",
            "Gamma",
            "Lognormal",
            "Triangular",
            "Uniform",
        ],
        "inputs.schedules": ["Schedule"],
        "optimize.search": ["maximize", "minimize"],
        "optimize.space": ["Space"],
        "optimize.variables": ["Choice", "Integer", "Permutation", "Real", "Subset"],
        "running.simulator": ["Simulator"],
        "tracing.observing": ["observe"],
        "substitution.part": ["Part"],
        "substitution.passages": ["Passages"],
        "substitution.protocol": ["StandInProtocol"],
        "substitution.record": ["record"],
        "substitution.substitute": ["substitute"],
        "tracing.tracer": ["trace"],
        "tracing.wrapping": ["wrap"],
    },
    ["analysis", "inputs", "models", "optimize", "plots", "twin"],
)
