"""The signals that entities sent out of a part, judged at the end of a run.

A stand-in can send one that was an entity's last act. Any other is in the way of a swap.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from desim.substitution.effects.paths import SIGNAL, Path, kind_of
from desim.substitution.recording.visits import OpenPassage


@dataclasses.dataclass(slots=True)
class SentSignal:
    """An interrupt, a triggered event, or a put into a ``station``.

    Attributes:
        path: How the entity's variables lead to what it acted on, if they do.
        receivers: The processes outside the part that it woke.
        phrase: What the part does, for a refusal.
    """

    visit: OpenPassage
    time: float
    path: Path | None
    receivers: Sequence[Any] = ()
    phrase: str = ""
    station: Any = None

    @property
    def is_last_act(self) -> bool:
        """Whether the entity left then, or the run ended before it could."""
        visit = self.visit
        ended = visit.env.now if visit.outcome == "inside" else visit.left
        return bool(self.path) and ended == self.time

    def forget(self) -> None:
        """Take it out of the entity's notes."""
        self.visit.notes = [
            note
            for note in self.visit.notes
            if not (note.path == self.path and kind_of(note.key) == SIGNAL)
        ]
