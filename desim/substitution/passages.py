"""When entities entered and left a part: what a stand-in learns from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from desim.core.sealed import Sealed, create
from desim.substitution.effects.paths import FIELD, as_path, path_text
from desim.substitution.observations import observed_runs
from desim.substitution.recording.attributes import FEATURE, OPAQUE, RESULT
from desim.substitution.runs import Recording

if TYPE_CHECKING:
    import pandas as pd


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
        """A row for each entity, with the last value of each thing that it wrote."""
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
                    if write.value is not OPAQUE:
                        row[_column(*write.slot[:2])] = write.value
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


def _column(owner: Any, key: Any) -> str:
    if owner == RESULT:
        return "result" if key is None else f"result.{key}"
    if type(key) is tuple and key[0] == FIELD:
        return path_text((*as_path(owner), key[1])) + (f"[{key[4]}]" if key[4] else "")
    return path_text((*as_path(owner), key))


def recording_of(passages: Passages) -> Recording:
    """The runs behind some passages, for the code that learns from them."""
    return passages._recording
