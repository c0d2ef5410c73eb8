"""The graph metamodel: chosen statistics as functions of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from desim.core.errors import Unsupported
from desim.core.estimation.statistics import Mean, Quantile, Statistic, as_statistics
from desim.core.evaluator import Statistics
from desim.core.samples import Samples
from desim.core.streams import resolve_seed
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.metamodels.base import Metamodel
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.data.dataset import Dataset, checked_samples
from surrogate.metamodels.data.targets import power
from surrogate.metamodels.heads.mean.regression import Regression
from surrogate.storage import Arrays


class GMM(Metamodel):
    """Predicts the statistics that it was trained on. It cannot sample.

    Models of varying structure go through message-passing networks, after Cen and
    Haas (2022). Models of one structure are described by their parameters, and go
    through a Gaussian process or, with much data, plain networks.
    """

    capabilities = frozenset({"gradient"})

    _maker = "GMM.fit"

    @classmethod
    def fit(
        cls,
        samples: Samples,
        statistic: Statistics,
        *,
        structure: str = "auto",
        controls: Sequence[str] = (),
        epochs: int | None = None,
        seed: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn a statistic, or a list of them. The options are ``surrogate.fit``'s."""
        statistics = list(dict.fromkeys(as_statistics(statistic)[0]))
        proportional = {each.output: True for each in statistics}
        for each in statistics:
            check_labels(checked_samples(samples), each)
            proportional[each.output] &= power(each) > 0
        seed = resolve_seed(seed)
        data = Dataset.prepare(
            samples, proportional, structure=structure, controls=controls, seed=seed
        )

        def learn(net: Self, data: Dataset) -> Tensor:
            net._regression, held = Regression.fit(
                data, statistics, epochs=epochs, device=device
            )
            return held

        options: dict[str, Any] = {"statistic": statistics, "controls": controls}
        options |= {"structure": structure, "epochs": epochs, "seed": seed}
        return cls._trained(data, seed, device, learn, options)

    @property
    def statistics(self) -> list[Statistic]:
        """The statistics that it answers for."""
        return list(self._regression.statistics)

    def _slot(self, statistic: Statistic) -> int:
        self._output_slot(statistic)
        if statistic not in self._regression.statistics:
            known = ", ".join(map(str, self.statistics))
            raise Unsupported(
                f"this GMM knows only the {known}, not the {statistic}; "
                "a GGMM answers for any statistic"
            )
        return self._regression.statistics.index(statistic)

    def _forecast(
        self, batch: Batch, slots: Sequence[int], statistics: Sequence[Statistic] = ()
    ) -> Tensor:
        return self._regression.forecast(batch, slots)

    def _read(self, forecast: Array, statistic: Statistic) -> Prediction:
        return self._regression.read(forecast, self._slot(statistic))

    def _reported(self) -> list[Statistic]:
        return self.statistics

    def _method(self) -> str:
        return self._regression.method

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        return self._regression.state()

    def _own_restore(self, settings: dict[str, Any], arrays: Arrays) -> None:
        self._regression = Regression.restore(settings, arrays, self._encoder.widths)


def check_labels(samples: Samples, statistic: Statistic) -> None:
    """Refuse runs from which a design's statistic cannot be estimated without bias."""
    is_scalar = samples.table(statistic.output).ndim == 2
    if samples.averaged > 1 and not isinstance(statistic, Mean):
        raise Unsupported(f"the {statistic} needs single runs, but these are averages")
    if isinstance(statistic, Quantile) and is_scalar:
        needed = round(2 / min(statistic.q, 1 - statistic.q))
        if samples.counts.max() < needed:
            raise ValueError(
                f"labels for the {statistic} are biased with fewer than {needed} runs a "
                "model; run more, or use a GGMM, which pools the runs of all models"
            )
