"""Output analysis: intervals, steady state, comparisons, designs and sensitivity."""

from desim.analysis.closed_forms import jackson, mg1, mmc, mmck
from desim.analysis.comparison import Comparison, compare
from desim.analysis.control_variate import Controlled, control_variates
from desim.analysis.designs import factorial, latin_hypercube, sobol
from desim.analysis.draws import estimate_over
from desim.analysis.intervals import (
    interval,
    proportion_interval,
    quantile_interval,
    ratio_interval,
    variance_interval,
)
from desim.analysis.precision import Precise, run_until
from desim.analysis.sensitivity import Sensitivity, sobol_indices
from desim.analysis.steady_state import (
    autocorrelation,
    batch_means,
    effective_sample_size,
    warm_up,
)
from desim.analysis.warnings import (
    ControlWarning,
    PrecisionWarning,
    ShortRunWarning,
)

__all__ = [
    "Comparison",
    "ControlWarning",
    "Controlled",
    "Precise",
    "PrecisionWarning",
    "Sensitivity",
    "ShortRunWarning",
    "autocorrelation",
    "batch_means",
    "compare",
    "control_variates",
    "effective_sample_size",
    "estimate_over",
    "factorial",
    "interval",
    "jackson",
    "latin_hypercube",
    "mg1",
    "mmc",
    "mmck",
    "proportion_interval",
    "quantile_interval",
    "ratio_interval",
    "run_until",
    "sobol",
    "sobol_indices",
    "variance_interval",
    "warm_up",
]
