"""Recorded runs: the passages through a part, and the model and seed that made them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.checking.version import ModelVersion
from desim.substitution.part import Part
from desim.substitution.recording.itinerary import Findings, Passage
from desim.substitution.workload import Workload


@dataclasses.dataclass
class RecordedRun:
    """The passages of one run, in order of entry, and what made them.

    ``load`` is the factor on the rate of arrivals, or NaN if they came in spells.
    ``events`` counts those of all the Environments of its replication.
    """

    passages: list[Passage]
    start: float
    end: float
    servers: dict[str, float] = dataclasses.field(default_factory=dict)
    model: Model | None = None
    load: float = 1.0
    seed: int = 0
    replication: int = 0
    workload: Workload = dataclasses.field(default_factory=Workload)
    events: int = 0

    @property
    def streams(self) -> Streams:
        """Fresh generators that repeat the run."""
        return Streams(self.seed, self.replication)

    @property
    def length(self) -> float:
        """From the first entry to the end, or to the last exit if all have left."""
        return busy_period(self.times(), self.end)

    def times(self) -> NDArray[np.float64]:
        """Of shape (2, entities): when each entered, and when it left or NaN."""
        pairs = [(passage.entered, passage.left) for passage in self.passages]
        return np.array(pairs, dtype=float).reshape(-1, 2).T


def busy_period(times: NDArray[np.float64], end: float) -> float:
    """The length of a run with these entries and exits, without the idle time at its end."""
    last = times[1].max()
    return float((end if np.isnan(last) else last) - times[0, 0])


@dataclasses.dataclass
class Recording:
    """Runs through one part, which is None for a network or for observations.

    Iterating gives the passages of all the runs. ``version`` is that of the first model.
    """

    runs: list[RecordedRun]
    part: Part | None = None
    findings: Findings = dataclasses.field(default_factory=Findings)
    features: Callable[..., Any] | Sequence[str] | None = None
    version: ModelVersion | None = None

    def __iter__(self) -> Iterator[Passage]:
        return (passage for run in self.runs for passage in run.passages)
