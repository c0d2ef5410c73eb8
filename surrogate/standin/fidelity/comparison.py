"""A stand-in beside its original, in closed loop."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.io.report import Report
from desim.core.model import Model
from desim.core.streams import Streams
from desim.core.types import Array
from desim.substitution.checking.difference import Difference
from desim.substitution.interception.swapping import swapped
from desim.substitution.part import Part
from desim.substitution.record import quiet, replication
from desim.substitution.runs import RecordedRun, busy_period
from desim.substitution.stations.ties import Ties
from surrogate.standin.fitted import FittedStandIn
from surrogate.standin.run import RunContext, StandInRun

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOLERATED = 0.08  # a larger error, if beyond chance, is worth a warning or a note
SHOWN_OUTPUTS = 8
MEAN, MEDIAN, TAIL = "mean stay", "median stay", "0.9 quantile"
MEASURES = (MEAN, MEDIAN, TAIL, "autocorrelation", "throughput")


@dataclasses.dataclass(frozen=True, repr=False)
class FidelityReport(Report):
    """A report with a row for each load and measure, and the gain in speed.

    ``error`` is relative, except for the autocorrelation, and ``noise`` is the error
    that chance alone stays under 19 times in 20.

    Attributes:
        speed_up: The original's time over the substituted model's, or NaN.
        ceiling: The same for a stand-in that only waits: the most that any could gain.
    """

    speed_up: float = math.nan
    ceiling: float = math.nan

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which ``FidelityReport(**data)`` makes the report again."""
        return super().to_dict() | {"speed_up": self.speed_up, "ceiling": self.ceiling}

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def _shown(self) -> Report:
        """A script has dozens of outputs. Of so many, only those that are off are shown."""
        outputs = [row for row in self.rows if row["measure"] not in MEASURES]
        count = len({row["measure"] for row in outputs})
        if count <= SHOWN_OUTPUTS:
            return Report(self.title, self.rows, self.notes)
        off = significant_errors(outputs, TOLERATED, 1.0)
        rows = [row for row in self.rows if row["measure"] in MEASURES or row in off]
        note = (
            f"Of {count} outputs, those are shown that are off by more than "
            f"{TOLERATED:.0%} and their noise; to_frame() has all."
        )
        return Report(self.title, rows, [note, *self.notes])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the mean stay and its 0.9 quantile against the load, for both."""
        from desim.plots.standin import plot_comparison

        return plot_comparison(self.rows, [MEAN, TAIL], ax=ax)


@dataclasses.dataclass
class ComparedRun:
    """One run: entries and exits of shape (2, entities), its length, and its outputs."""

    times: Array
    length: float
    outputs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    deadlocked: bool = False

    @classmethod
    def of(
        cls, runs: Sequence[RecordedRun], outputs: Mapping[str, Any] | None = None
    ) -> ComparedRun:
        """What recorded runs of one replication came to."""
        times = np.hstack([np.zeros((2, 0)), *(run.times() for run in runs)])
        length = sum(run.length for run in runs)
        return cls(times, length, outputs or {})

    def measures(self) -> dict[str, float]:
        """Of the stays of those who left, and of each output; a path gives its mean."""
        stays = self.times[1] - self.times[0]
        stays = stays[~np.isnan(stays)]
        throughput = len(stays) / self.length if self.length else math.nan
        values = [math.nan] * 4 + [throughput]
        if len(stays):
            values[:3] = stays.mean(), *np.quantile(stays, [0.5, 0.9])
        later, earlier = stays[1:], stays[:-1]
        if len(stays) > 3 and min(later.std(), earlier.std()) > 1e-9 * stays.max():
            values[3] = np.corrcoef(later, earlier)[0, 1]
        outputs = {
            f"output {name}": float(np.mean(value)) if np.size(value) else math.nan
            for name, value in self.outputs.items()
        }
        return dict(zip(MEASURES, map(float, values), strict=True)) | outputs


def rows_of(
    load: float, pairs: Sequence[tuple[ComparedRun, ComparedRun]]
) -> list[dict[str, Any]]:
    """The rows for one load, from runs of the original and the stand-in in pairs."""
    real, made = ([pair[side].measures() for pair in pairs] for side in (0, 1))
    rows = []
    for name in dict.fromkeys(name for run in real for name in run):
        sides = ([run.get(name, math.nan) for run in side] for side in (real, made))
        found = Difference.between(*sides)
        # What should be zero and is not counts as an error of 100%.
        size = abs(found.original or found.substituted) or 1.0
        size = 1.0 if name == "autocorrelation" else size
        rows.append(
            {
                "load": load,
                "measure": name,
                "original": found.original,
                "stand-in": found.substituted,
                "error": (found.substituted - found.original) / size,
                "noise": found.margin(0.95) / size,
            }
        )
    return rows


def significant_errors(
    rows: Sequence[Mapping[str, Any]], least: float, chance: float
) -> list[Any]:
    """The rows whose error is above ``least``, and ``chance`` times their noise."""
    return [
        row
        for row in rows
        if abs(row["error"]) > np.maximum(least, chance * row["noise"])
        or (math.isnan(row["stand-in"]) and not math.isnan(row["original"]))
    ]


def run_swapped(
    model: Model,
    part: Part,
    stand_in: FittedStandIn,
    streams: Streams,
    load: float,
) -> tuple[ComparedRun, float]:
    """One run with a stand-in in place of the part, and the processor time it took."""
    used: list[StandInRun] = []
    features = stand_in.features
    design = stand_in.design(model, part, features)

    def attach(env: Any) -> StandInRun:
        context = RunContext(
            env, streams["stand-in", str(part)], stand_in.findings, log=[]
        )
        used.append(stand_in.new_run(context, design))
        return used[-1]

    with (
        replication(model, streams, load, part) as run,
        swapped(
            model, part, attach, features, Ties.of(stand_in.coverage(part, features))
        ),
    ):
        outputs, seconds = timed(run, forgiving=True)
    log = [entry for inside in used for entry in inside.log or ()]
    length = sum(busy_period(np.array(e.log).T, e.env.now) for e in used if e.log)
    stuck = any(inside.deadlocked for inside in used)
    return ComparedRun(np.array(log).reshape(-1, 2).T, length, outputs, stuck), seconds


def timed(run: Callable[[], Any], *, forgiving: bool = False) -> tuple[Any, float]:
    """A quiet run's outputs and processor time.

    A model may fail to sum up a run whose part left out a side effect; if ``forgiving``,
    it then has no outputs.
    """
    with quiet():
        began, outputs = time.process_time(), {}
        try:
            outputs = run()
        except Exception:
            if not forgiving:
                raise
        return outputs, time.process_time() - began
