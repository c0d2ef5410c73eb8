"""What the observed data say of a model's unknown parameters."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import fraction, unknown_name
from desim.core.estimation.estimate import Estimate
from desim.core.io.report import Report, Tabulated
from desim.core.limits import MAX_DESIGNS, checked_size
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import resolve_seed
from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder, NumberCoder
from desim.optimize.space.coding import CodedSpace

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Tabulated):
    """The result of ``infer_parameters``. It prints as a table of the parameters.

    Attributes:
        misfit: Why no value in the space fits the data; None if some do.
        nearest: The values that fit best.
        uninformed: The parameters of which the data say next to nothing.
        confounded: Groups of parameters that the data cannot tell apart: only a
            combination of each group is known.
        figures: Each observed figure, beside the model's at ``nearest``.
        samples: All the runs that were made.
    """

    misfit: str | None
    nearest: dict[str, Any]
    uninformed: list[str]
    confounded: list[tuple[str, ...]]
    figures: Report
    samples: Samples
    _space: CodedSpace
    _designs: Array

    @property
    def fits(self) -> bool:
        """Whether some value in the space fits the data."""
        return self.misfit is None

    def estimate(self, name: str, *, level: float = 0.95) -> Estimate:
        """A parameter's posterior mean, and its central credible interval.

        For a variable with a ``size``, each field is an array; ``name[0]`` is one item.
        """
        self._require_fit()
        tail, columns = (
            (1 - fraction("level", level)) / 2,
            numbers_of(self._space, self._designs),
        )
        if name in columns:
            values = columns[name]
        elif isinstance(coder := self._space.coders.get(name), NumberCoder):
            values = self._designs[:, self._space.columns[name]]
        elif coder is not None:
            raise TypeError(f"{name!r} is no number; see .probabilities({name!r})")
        else:
            raise unknown_name("parameter", name, self._space.variables)
        low, high = np.quantile(values, [tail, 1 - tail], axis=0, method="inverted_cdf")
        return Estimate(values.mean(axis=0), low, high, level=level)

    def probabilities(self, name: str) -> pd.Series:
        """The posterior probability of each value of a discrete parameter."""
        if name not in self._space.variables:
            raise unknown_name("parameter", name, self._space.variables)
        return self.draws[name].value_counts(normalize=True)

    @property
    def draws(self) -> pd.DataFrame:
        """Equally likely values of the parameters, one set in each row."""
        import pandas as pd

        self._require_fit()
        return pd.DataFrame([dict(self._space.params(row)) for row in self._designs])

    def models(self, n: int = 200, *, seed: int | None = None) -> list[Model]:
        """``n`` equally likely models, for ``analysis.estimate_over`` and ``compare``."""
        self._require_fit()
        n = checked_size("n", n, least=1, most=MAX_DESIGNS)
        order = np.random.default_rng(resolve_seed(seed)).permutation(
            len(self._designs)
        )
        return [self._space.model(self._designs[i]) for i in np.resize(order, n)]

    @property
    def report(self) -> Report:
        """Each parameter with its 95% interval, and what the data cannot tell."""
        title = f"Parameters that fit the data, from {self.samples.counts.sum():,} runs"
        if self.misfit is not None:
            return Report(title, self.figures.rows, [f"No value fits: {self.misfit}."])
        rows = []
        for name in numbers_of(self._space, self._designs):
            found = self.estimate(name)
            rows.append(
                {
                    "parameter": name,
                    "mean": found.value,
                    "low": found.low,
                    "high": found.high,
                }
            )
        notes = ["Low and high are the ends of a 95% credible interval."]
        for name, coder in self._space.coders.items():
            if not coder.ordered:
                shares = self.probabilities(name).head(4).items()
                listed = ", ".join(f"{value!r} {share:.0%}" for value, share in shares)
                notes.append(f"The likeliest values of {name}: {listed}.")
        for group in self.confounded:
            notes.append(
                f"The data cannot tell {' and '.join(group)} apart: a change in one is "
                "made up by the rest. Observe an output that they move in different ways."
            )
        if self.uninformed:
            notes.append(
                f"The data and runs say next to nothing of {', '.join(self.uninformed)}."
            )
        return Report(title, rows, [*notes, *self.figures.notes])

    def _require_fit(self) -> None:
        if self.misfit is not None:
            raise ValueError(f"no value of the parameters fits: {self.misfit}")


def numbers_of(space: CodedSpace, designs: Array) -> dict[str, Array]:
    """The values of each parameter that is a number, and of each item of an array."""
    found = {}
    for name, coder in space.coders.items():
        codes = designs[:, space.columns[name]]
        if isinstance(coder, ChoiceCoder) and coder.ordered:
            found[name] = np.array(coder.options, dtype=float)[codes[:, 0].astype(int)]
        elif isinstance(coder, NumberCoder) and coder.size is None:
            found[name] = codes[:, 0]
        elif isinstance(coder, NumberCoder):
            found |= {f"{name}[{i}]": column for i, column in enumerate(codes.T)}
    return found
