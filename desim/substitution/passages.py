"""When entities entered and left a part: what a stand-in learns from."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from desim.core.model import Model
from desim.core.sealed import Sealed, create
from desim.core.streams import Streams
from desim.substitution.part import Part
from desim.substitution.recording.attributes import FEATURE, RESULT
from desim.substitution.recording.itinerary import Findings, Passage
from desim.substitution.workload import Workload

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass
class RecordedRun:
    """The passages of one run, in order of entry, and what made them.

    ``load`` is the factor on the rate of arrivals, or NaN if they came in spells.
    """

    passages: list[Passage]
    start: float
    end: float
    servers: dict[str, float] = dataclasses.field(default_factory=dict)
    model: Model | None = None
    load: float = 1.0
    seed: int = 0
    replication: int = 0
    outputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    workload: Workload = dataclasses.field(default_factory=Workload)

    @property
    def streams(self) -> Streams:
        """Fresh generators that repeat the run."""
        return Streams(self.seed, self.replication)

    def times(self) -> NDArray[np.float64]:
        """Of shape (2, entities): when each entered, and when it left or NaN."""
        pairs = [(passage.entered, passage.left) for passage in self.passages]
        return np.array(pairs, dtype=float).reshape(-1, 2).T


@dataclasses.dataclass
class Recording:
    """Runs through one part, which is None for a network or for observations.

    Iterating gives the passages of all the runs.
    """

    runs: list[RecordedRun]
    part: Part | None = None
    findings: Findings = dataclasses.field(default_factory=Findings)
    features: Callable[..., Any] | Sequence[str] | None = None

    def __iter__(self) -> Iterator[Passage]:
        return (passage for run in self.runs for passage in run.passages)


class Passages(Sealed):
    """Entities' ways through a part, from ``desim.record`` or from observations.

    ``len`` counts all that entered. Those still inside at the end of a run are
    censored: their stay is NaN here, and a fit uses what is known of them.
    """

    _maker = "desim.record or Passages.from_frame"
    _recording: Recording

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        entered: str = "entered",
        left: str = "left",
        run: str | None = None,
        features: str | Sequence[str] = (),
        end: Any = None,
        unit: str = "hours",
    ) -> Passages:
        """Take observations, a row for each entity, in any order.

        Args:
            frame: The table.
            entered: The column of entry times: numbers or dates.
            left: The column of exit times, empty for those still inside.
            run: A column that tells separate days or runs apart.
            features: Columns that give an entity's class.
            end: When observation stopped. By default, the last time in a run.
            unit: The model's unit of time, if the times are dates.

        >>> import pandas as pd
        >>> seen = pd.DataFrame({"in": [0, 2, 5], "out": [3, 4, None]})
        >>> Passages.from_frame(seen, entered="in", left="out")
        <Passages: 3 in 1 run, 1 censored; mean stay of the rest 2.5>
        """
        from desim.substitution.observations import observed_runs

        if not hasattr(frame, "columns"):
            raise TypeError(
                f"from_frame takes a DataFrame, not {frame!r:.60}; "
                "read a file with desim.inputs.read_table"
            )
        names = [features] if isinstance(features, str) else list(features)
        runs = observed_runs(frame, entered, left, run, names, end, unit)
        return create(cls, _recording=Recording(runs))

    @property
    def stays(self) -> NDArray[np.float64]:
        """Each entity's time inside; NaN if it was still there at the end."""
        return np.array([each.left - each.entered for each in self._recording], float)

    @property
    def censored(self) -> int:
        """How many were still inside at the end of a run."""
        return sum(math.isnan(each.left) for each in self._recording)

    def to_frame(self) -> pd.DataFrame:
        """A row for each entity, with the last value of each attribute that was set."""
        import pandas as pd

        rows = []
        for index, run in enumerate(self._recording.runs):
            for each in run.passages:
                row = {"run": index, "load": run.load, "entered": each.entered}
                row |= {"left": each.left, "stay": each.left - each.entered}
                row |= {"outcome": each.outcome}  # type: ignore[dict-item]
                for name, value in each.traits.items():
                    if name.startswith(FEATURE):
                        row[f"feature.{name.removeprefix(FEATURE)}"] = value
                for write in each.writes:
                    owner, key, _ = write.slot
                    owner = "result" if owner == RESULT else owner
                    row[owner if key is None else f"{owner}.{key}"] = write.value
                rows.append(row)
        return pd.DataFrame(rows)

    def __len__(self) -> int:
        return sum(len(run.passages) for run in self._recording.runs)

    def __repr__(self) -> str:
        part, count = self._recording.part, len(self._recording.runs)
        where = f" through {part}" if part else ""
        runs = f"{count:,} run{'s' * (count != 1)}"
        mean = np.nanmean(self.stays) if len(self) > self.censored else math.nan
        return (
            f"<Passages: {len(self):,}{where} in {runs}, {self.censored:,} censored; "
            f"mean stay of the rest {mean:.4g}>"
        )
