"""Which models lie outside what a surrogate was trained on."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import DesimWarning, MissingValuesWarning, warn
from desim.core.model import Model

_REMEDY = "Simulate instead, or train on a wider range"
MAX_OUTSIDE = 0.05  # the share of a space that may be out of a surrogate's range
MAX_CHECKED = 200  # designs from which that share is estimated


class ExtrapolationWarning(DesimWarning):
    """A surrogate was asked about something outside its training data."""


@dataclasses.dataclass
class OutOfRange:
    """The models that are outside the training range, by their positions in a list.

    Attributes:
        reasons: For each, the first reason that was found.
        undetectable: Those that differ in something that never varied in training.
            No feature shows that difference, so it is the reason to give.
        absent: For the output of a station, the models without that station.
        infinite: Those like designs whose runs were infinite. They have no value.
    """

    reasons: dict[int, str] = dataclasses.field(default_factory=dict)
    undetectable: set[int] = dataclasses.field(default_factory=set)
    absent: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    infinite: list[int] = dataclasses.field(default_factory=list)

    def add(self, position: int, reason: str, *, undetectable: bool = False) -> None:
        """Note a reason. That of an undetectable difference replaces any other."""
        if undetectable and position not in self.undetectable:
            self.reasons[position] = reason
            self.undetectable.add(position)
        self.reasons.setdefault(position, reason)

    def absorb(
        self, other: OutOfRange, owners: Sequence[int] | NDArray[np.int64]
    ) -> None:
        """Add the findings about parts, where part ``i`` belongs to ``owners[i]``."""
        for part, reason in other.reasons.items():
            self.add(int(owners[part]), reason, undetectable=part in other.undetectable)

    def warn_of_absent(self, outputs: Iterable[str]) -> None:
        """Give one warning if some of these outputs do not exist for some models."""
        if names := [name for name in outputs if self.absent.get(name)]:
            rows = self.absent[names[0]]
            warn(
                f"{names[0]!r} is NaN for {len(rows)} of the models, which have no "
                f"such station (first model {rows[0]})",
                MissingValuesWarning,
            )

    def warn(self, models: Sequence[Model], outcome: str) -> None:
        """Give one warning for all of them, if there are any."""
        if self.reasons:
            warn(f"{self._summary(models, outcome)}. {_REMEDY}", ExtrapolationWarning)

    def refuse(self, models: Sequence[Model], outcome: str) -> None:
        """Raise if there are any. It is for answers that have no interval to widen."""
        if self.reasons:
            raise ValueError(
                f"{self._summary(models, outcome)}. {_REMEDY}; extrapolate=True answers "
                "all the same"
            )

    def _summary(self, models: Sequence[Model], outcome: str) -> str:
        first = min(self.reasons)
        who, which = "the model is", ""
        if len(models) > 1:
            who = f"{len(self.reasons)} of {len(models)} models are"
            which = f" (model {first})"
        reason = self.reasons[first]
        return f"{who} outside the training range, so {outcome}: {reason}{which}"


def require_in_range(evaluator: object, models: Iterable[Model]) -> None:
    """Refuse to learn from a surrogate that could only guess at many of these designs."""
    if not hasattr(evaluator, "doubts"):
        return
    doubts = evaluator.doubts(list(itertools.islice(models, MAX_CHECKED)))
    reasons = [reason for reason in doubts if reason]
    if len(reasons) > MAX_OUTSIDE * len(doubts):
        raise ValueError(
            f"the surrogate cannot answer for {len(reasons) / len(doubts):.0%} of this "
            f"space: {reasons[0]}. Narrow the space, train again, or pass "
            "surrogate.Guarded(net, simulator)"
        )
