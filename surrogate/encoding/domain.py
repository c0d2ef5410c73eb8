"""Which models lie outside what a surrogate was trained on."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import DesimWarning, MissingValuesWarning, warn
from desim.core.model import Model


class ExtrapolationWarning(DesimWarning):
    """A surrogate was asked about something outside its training data."""


@dataclasses.dataclass
class OutOfRange:
    """The models that are outside the training range, by their positions in a list.

    Attributes:
        reasons: For each, the first reason that was found.
        undetectable: Those that differ in something that never varied in training.
            No feature shows that difference, so nothing bounds the error.
        absent: For the output of a station, the models without that station.
    """

    reasons: dict[int, str] = dataclasses.field(default_factory=dict)
    undetectable: set[int] = dataclasses.field(default_factory=set)
    absent: dict[str, list[int]] = dataclasses.field(default_factory=dict)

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

    def warn(self, models: Sequence[Model]) -> None:
        """Give one warning for all of them, if there are any."""
        if not self.reasons:
            return
        first = min(self.reasons)
        who = f"{len(self.reasons)} of {len(models)} models are"
        warn(
            f"{'the model is' if len(models) == 1 else who} outside the training "
            f"range, so the answer and its interval may be wrong: {self.reasons[first]}"
            f"{'' if len(models) == 1 else f' (model {first})'}. Simulate instead, or "
            "train on a wider range",
            ExtrapolationWarning,
        )
