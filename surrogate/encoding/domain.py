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
class Doubts:
    """For the positions of models that are out of range, the first reason why.

    A model is *blind* if it differs in something that never varied in training, so
    that the surrogate cannot even see the difference. ``lacking`` holds, for the
    output of a station, the positions of the models without that station.
    """

    reasons: dict[int, str] = dataclasses.field(default_factory=dict)
    blind: set[int] = dataclasses.field(default_factory=set)
    lacking: dict[str, list[int]] = dataclasses.field(default_factory=dict)

    def add(self, position: int, reason: str, *, blind: bool = False) -> None:
        """Note a doubt. A blind spot is the better reason, so it replaces another."""
        if blind and position not in self.blind:
            self.reasons[position] = reason
            self.blind.add(position)
        self.reasons.setdefault(position, reason)

    def absorb(self, other: Doubts, owners: Sequence[int] | NDArray[np.int64]) -> None:
        """Take over doubts about parts, where part ``i`` belongs to ``owners[i]``."""
        for part, reason in other.reasons.items():
            self.add(int(owners[part]), reason, blind=part in other.blind)

    def warn_of_lacking(self, outputs: Iterable[str]) -> None:
        """Give one warning if some of these outputs do not exist for some models."""
        if names := [name for name in outputs if self.lacking.get(name)]:
            rows = self.lacking[names[0]]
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
