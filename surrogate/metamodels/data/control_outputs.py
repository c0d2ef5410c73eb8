"""Taking noise out of the labels with outputs that do not depend on the design."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from desim.core.estimation import intervals
from desim.core.samples import Samples
from desim.core.types import Array
from surrogate.metamodels.data.common_numbers import independent_designs
from surrogate.metamodels.data.control_variates import adjustment
from surrogate.metamodels.data.labels import Labels


@dataclasses.dataclass(frozen=True)
class Controls:
    """For each output its controls, and how many independent runs those stem from."""

    names: Mapping[str, Sequence[str]]
    independent: int

    @classmethod
    def of(
        cls,
        controls: Controls | Sequence[str],
        samples: Samples,
        outputs: Sequence[str],
    ) -> Controls:
        """The controls of some outputs. A user's list serves every other output."""
        if isinstance(controls, Controls):
            own = {name: controls.names.get(name, ()) for name in outputs}
            return cls(own, controls.independent)
        names = [controls] if isinstance(controls, str) else list(controls)
        others = [output for output in outputs if output not in names]
        return cls(
            dict.fromkeys(others, names),
            int(samples.counts[independent_designs(samples)].sum()),
        )


def corrected(
    samples: Samples, controls: Controls, features: Array
) -> dict[str, Array]:
    """The runs of each output that has controls, less the noise that those explain.

    A day with many arrivals has long waits under any design. How much longer depends
    on the design, so the slope is a smooth function of it. The controls' means need
    not be known: all designs together estimate them.
    """
    tables = {}
    for name, own in controls.names.items():
        table = samples.table(name)
        if table.ndim == 2 and own:
            values = np.stack([_standardised(samples, each) for each in own], axis=2)
            table = np.where(np.isfinite(table), table, np.nan)
            tables[name] = table - adjustment(values, table, features)
    return tables


def controlled(
    labels: Labels, samples: Samples, tables: Mapping[str, Array], independent: int
) -> Labels:
    """Labels whose means come from corrected runs."""
    moments, shared = dict(labels.moments), {}
    for name, table in tables.items():
        runs = np.where(np.isnan(table), np.nan, samples.table(name))
        n, mean, variance = intervals.moments(table)
        moments[name] = moments[name].copy()
        moments[name][:, 1] = mean.clip(np.nanmin(runs), np.nanmax(runs))
        moments[name][:, 2] = variance / np.maximum(n, 1)
        if noise := np.nansum(moments[name][:, 2]):
            removed = np.nansum(intervals.moments(runs - table)[2])
            shared[name] = float(removed / independent / noise)
    return dataclasses.replace(labels, moments=moments, shared=shared)


def _standardised(samples: Samples, name: str) -> Array:
    """A control's standardised value in each run, after checking that it is one."""
    table = samples.table(name)
    if table.ndim != 2:
        raise ValueError(
            f"the control {name!r} is a path; a control is one number a run"
        )
    table = np.where(np.isfinite(table), table, np.nan)
    if np.isnan(table).all():
        return np.zeros(table.shape)
    n, means, variances = intervals.moments(table[independent_designs(samples)])
    centre, groups, free = np.nanmean(table), (n > 0).sum() - 1, (n[n > 0] - 1).sum()
    between = np.nansum(n * (means - centre) ** 2) / groups
    if free and between > (1e-9 * centre) ** 2:  # more than rounding
        within = max(np.nansum((n - 1) * variances) / free, 1e-300)
        if special.fdtrc(groups, free, between / within) < 1e-5:
            raise ValueError(
                f"the control {name!r} depends on the design, so it would bias the "
                "labels; name an output that does not, such as the number of arrivals"
            )
    sd = np.nanstd(table)
    return np.nan_to_num((table - centre) / (sd if sd > 1e-9 * abs(centre) else np.inf))
