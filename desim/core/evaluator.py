"""The one interface that the simulator and every surrogate share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from desim.core.errors import Unsupported
from desim.core.estimation.statistics import Statistic
from desim.core.model import Model
from desim.core.samples import Samples

Models = Model | Sequence[Model]
Statistics = str | Statistic | Sequence[str | Statistic]


@runtime_checkable
class Evaluator(Protocol):
    """Anything that answers for models: the simulator, or a surrogate.

    Attributes:
        capabilities: Which of ``"sample"`` and ``"gradient"`` it offers.
        simulated: The real replications that it has run so far.
    """

    @property
    def capabilities(self) -> frozenset[str]: ...

    @property
    def simulated(self) -> int: ...

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
    ) -> Samples:
        """The outputs of replications ``start`` to ``start + n - 1`` of each model."""
        ...

    def estimate(
        self,
        models: Models,
        statistic: Statistics,
        *,
        n: int | None = None,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
        level: float = 0.95,
    ) -> Any:
        """An ``Estimate``, or a list of them for a list of statistics."""
        ...


def require(evaluator: Evaluator, capability: str, purpose: str = "this") -> None:
    """Raise ``Unsupported`` unless the evaluator has a capability."""
    if capability not in evaluator.capabilities:
        raise Unsupported(
            f"{purpose} needs an evaluator with the capability {capability!r}, "
            f"which {type(evaluator).__name__} lacks"
        )
