"""A problem whose scores come from simulation, with common random numbers."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.estimation.input_uncertainty import runs_of_data
from desim.core.estimation.intervals import standardized_moment
from desim.core.estimation.statistics import Probability
from desim.core.model import Model
from desim.core.samples import Failure, Samples
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.budget import Exhausted
from desim.optimize.problem.expressions import all_terms
from desim.optimize.problem.failures import failing_share
from desim.optimize.problem.margins import confirmation_margins, probability_margin
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.observations import (
    Outputs,
    joined,
    observations_of,
    run_means,
    runs_of,
    summary,
)
from desim.optimize.problem.problem import Problem

MOST_FAILED_DESIGNS = 30  # if the first so many all fail, the model itself is broken


@dataclasses.dataclass
class _Record:
    model: Model | None
    cost: float
    n: int = 0
    runs: Outputs = dataclasses.field(default_factory=dict)


class SimulatedProblem(Problem):
    """Keeps every run, so that more replications of a design add to the earlier ones.

    Attributes:
        confirming: The size of the confirmation to come, which sets the margins.
        level: Its confidence level.
    """

    noisy = True
    confirming = 100
    level = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        self._records: dict[bytes, _Record] = {}
        self._all_runs: dict[bytes, list[dict[str, Array]]] = {}  # shared or not
        self._outputs = self.goal.outputs
        self._paths: set[str] = set()
        self._fresh = self._failed_designs = 0
        self._seconds_each = self._runs_of_data = np.inf

    def evaluate(self, designs: Array, n: int | None = None) -> Scores:
        n = n or self.runs
        return self.score(designs, self.shared_runs(designs, n))

    def shared_runs(self, designs: Array, n: int) -> Array:
        """The first ``n`` shared runs of each design, of shape (m, n, statistics)."""
        self.stop_if_stalled()
        n, records = int(n), [self._record(design) for design in designs]
        short = {id(r): i for i, r in enumerate(records) if r.n < n}
        waiting = sorted(short.values(), key=lambda i: -records[i].n)
        while waiting:
            have = records[waiting[0]].n
            batch = [i for i in waiting if records[i].n == have]
            batch = batch[: self._batch_size(n - have)]
            self._extend(designs[batch], [records[i] for i in batch], n)
            waiting = waiting[len(batch) :]
        return np.array([self.observations(record.runs, n) for record in records])

    def observe(self, designs: Array, n: int, *, common: bool = True) -> Array:
        fresh = self.fresh_runs(designs, n, common=common)
        return np.array([self.observations(runs) for runs in fresh])

    def fresh_runs(self, designs: Array, n: int, *, common: bool) -> list[Outputs]:
        """``n`` runs of each design, on random numbers not yet used."""
        self.stop_if_stalled()
        if len(designs) * n > self.left:
            raise Exhausted
        start, self._fresh = self._fresh, self._fresh + n
        seed = derive_seed(self.seed, "fresh")
        found: list[Outputs] = []
        while len(found) < len(designs):
            batch = designs[len(found) : len(found) + self._batch_size(n)]
            runs = self._run(self.models(batch), n, seed, start, common)
            self._remember(batch, runs)
            scores = self.score(batch, np.array([self.observations(r) for r in runs]))
            self.history.add(batch, scores, self.costs(batch), n, self.budget)
            if self.best is None:
                self.recommend(batch[scores.order()[0]])
            found += runs
        return found

    def seen(self) -> tuple[Array, Scores]:
        known = {key: r for key, r in self._records.items() if r.n}
        designs = np.array([np.frombuffer(key) for key in known])
        if not known:
            empty = np.empty((0, len(self.goal.statistics)))
            return np.empty((0, self.space.width)), self.goal.score(empty, np.empty(0))
        records, parts = list(known.values()), []
        counts = np.array([record.n for record in records])
        for n in np.unique(counts):  # designs with equal runs are scored together
            rows = np.flatnonzero(counts == n)
            seen = np.array([self.observations(records[i].runs, n) for i in rows])
            parts.append(self.score(designs[rows], seen))
        return designs, Scores.join(parts)[
            np.argsort(np.argsort(counts, kind="stable"))
        ]

    def count(self, design: Array) -> int:
        """How many of the shared replications a design has had."""
        record = self._records.get(design.tobytes())
        return record.n if record else 0

    def score(self, designs: Array, seen: Array) -> Scores:
        """Scores from observations of shape (m, n, statistics)."""
        goal, (m, n, _) = self.goal, seen.shape
        means, variances = summary(seen, goal)
        errors = np.sqrt(variances / n)
        for j in np.flatnonzero(self._probabilities()):  # no miss yet is not no risk
            errors[:, j] = np.maximum(errors[:, j], 0.5 / n)
        limited = goal.split(seen)[1].transpose(0, 2, 1).reshape(-1, n)
        skews = standardized_moment(limited, 3).reshape(m, -1) if len(limited) else 0.0
        return goal.score(
            means,
            self.costs(designs),
            errors=errors,
            margins=self.margins_for(goal.split(np.sqrt(variances))[1], skews),
            failing=failing_share(seen, goal),
        )

    def margins_for(
        self, spreads: Array, skews: Array | float = 0.0, n: int | None = None
    ) -> Array:
        """The room that lets a confirmation of ``n`` runs pass, given a run's noise."""
        n, data = n or self.confirming, self._runs_of_data
        margins = confirmation_margins(self.goal, spreads, skews, n, self.level, data)
        for j in np.flatnonzero(self.goal.split(self._probabilities())[1]):
            constraint = self.goal.constraints[j]
            margins[..., j] = probability_margin(constraint, n, self.level, data)
        return margins

    def is_path(self, output: str) -> bool:
        """Whether runs have shown an output to be a path."""
        return output in self._paths

    def remember(self, designs: Array, samples: Samples) -> None:
        """Note runs that were made elsewhere, for what they show of rare events."""
        self._remember(designs, self._unpack(samples))

    def runs_by_design(self, output: str) -> tuple[Array, list[Array]]:
        """Every design that has run, and an output in each of its runs."""
        designs = np.array([np.frombuffer(key) for key in self._all_runs])
        return designs, [self._values(key, output) for key in self._all_runs]

    def share_missing(self, design: Array, output: str) -> float:
        """The share of a design's runs that failed, or gave NaN for an output."""
        values = self._values(design.tobytes(), output)
        return float(np.isnan(values).mean()) if len(values) else 0.0

    def _values(self, key: bytes, output: str) -> Array:
        parts = (runs[output] for runs in self._all_runs.get(key, ()))
        return np.concatenate([np.empty(0), *parts])

    def _remember(self, designs: Array, found: Sequence[Outputs]) -> None:
        for design, runs in zip(designs, found, strict=True):
            means = {name: run_means(each) for name, each in runs.items()}
            self._all_runs.setdefault(design.tobytes(), []).append(means)

    def _probabilities(self) -> Array:
        """Which statistics count whole runs as hit or miss."""
        return np.array(
            [
                isinstance(each, Probability) and each.output not in self._paths
                for each in self.goal.statistics
            ]
        )

    def _record(self, design: Array) -> _Record:
        key = design.tobytes()
        if key not in self._records:
            (model,) = self.models([design])
            self._records[key] = _Record(model, self.costs(design[None])[0])
        return self._records[key]

    def _batch_size(self, n: int) -> int:
        """How many designs may have ``n`` more runs now."""
        size = min(self.left // n, max(1, 2_000_000 // n))
        if (seconds := self.budget.seconds_left) < np.inf:
            if seconds <= 0 and self.history:
                raise Exhausted
            size = min(size, max(1, int(seconds / self._seconds_each / n / 2)))
        if size < 1:
            raise Exhausted
        return size if self.history else min(size, 4)  # an early score for Ctrl-C

    def _extend(self, designs: Array, records: Sequence[_Record], n: int) -> None:
        have, seed = records[0].n, derive_seed(self.seed, "search")
        found = self._run([r.model for r in records], n - have, seed, have, True)
        self._remember(designs, found)
        for record, new in zip(records, found, strict=True):
            record.runs, record.n = joined(record.runs, new), n
        seen = np.array([self.observations(record.runs, n) for record in records])
        scores = self.score(designs, seen)
        costs = np.array([record.cost for record in records])
        self.history.add(designs, scores, costs, n, self.budget)
        self._update_leader(designs[scores.order()[0]], scores[scores.order()[0]], n)

    def _update_leader(self, design: Array, score: Scores, n: int) -> None:
        """A design takes the lead if it is better on all the runs of the leader."""
        if self.best is not None and (held := self.count(self.best)):
            runs = self._records[self.best.tobytes()].runs
            leader = self.score(self.best[None], self.observations(runs, held)[None])
            sound = np.isfinite(leader.value[0])
            if n > held and sound:
                runs = self._records[design.tobytes()].runs
                score = self.score(design[None], self.observations(runs, held)[None])
            if (n < held and sound) or not score.beats(leader)[0]:
                return
        self.recommend(design)

    def observations(self, runs: Outputs, n: int | None = None) -> Array:
        """A number for each of the first ``n`` runs, of shape (n, statistics)."""
        each = [observations_of(s, runs, n) for s in self.goal.statistics]
        return np.column_stack(each)

    def _run(
        self,
        models: Sequence[Model | None],
        n: int,
        seed: int,
        start: int,
        common: bool,
    ) -> list[Outputs]:
        """Each model's runs of the outputs that matter; all NaN for a missing model."""
        made = [model for model in models if model is not None]
        found = iter(
            self._unpack(self._sample(made, n, seed, start, common)) if made else ()
        )
        lost: Outputs = {name: np.full(n, np.nan) for name in self._outputs}
        runs = [lost if model is None else next(found) for model in models]
        if self._failed_designs >= 0:
            alive = any(np.isfinite(self.observations(r, n)).all(1).any() for r in runs)
            self._failed_designs = -1 if alive else self._failed_designs + len(runs)
            if self._failed_designs >= MOST_FAILED_DESIGNS:
                raise self.nothing_ran()
        return runs

    def _unpack(self, samples: Samples) -> list[Outputs]:
        columns = {name: runs_of(samples, name) for name in self._outputs}
        self._paths |= {k for k, runs in columns.items() if isinstance(runs[0], list)}
        return [
            {name: runs[i] for name, runs in columns.items()}
            for i in range(len(samples.models))
        ]

    def _sample(
        self, models: list[Model], n: int, seed: int, start: int, common: bool
    ) -> Samples:
        began = time.perf_counter()
        for term in all_terms([each.statistic for each in self.goal.constraints]):
            data = runs_of_data(models, term.output)
            self._runs_of_data = data.min(initial=self._runs_of_data)
        try:
            with recording_errors(self.evaluator):
                samples = self.evaluator.sample(
                    models, n, seed=seed, start=start, common=common
                )
        except SimulationError as error:  # an evaluator that cannot go on after one
            failure = Failure(0, models[0], start, seed, str(error))
            lost = {name: np.full((len(models), n), np.nan) for name in self._outputs}
            samples = Samples(models, lost, failures=[failure], start=start)
        finally:
            self.budget.spend(replications=len(models) * n)
        self._seconds_each = (time.perf_counter() - began) / (len(models) * n)
        self.failures += samples.failures
        return samples


@contextlib.contextmanager
def recording_errors(evaluator: Any) -> Iterator[None]:
    """Have a simulator list its failed runs for a while, and not stop at the first."""
    if getattr(evaluator, "on_error", None) != "raise":
        yield
        return
    evaluator.on_error = "record"
    try:
        yield
    finally:
        evaluator.on_error = "raise"
