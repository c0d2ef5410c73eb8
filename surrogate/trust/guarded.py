"""A surrogate with a simulator as its fallback."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from desim.core.errors import fraction
from desim.core.estimation.estimate import Estimate, with_rows
from desim.core.estimation.statistics import as_statistics
from desim.core.evaluator import Evaluator, Models, Statistics, require
from desim.core.model import Model, as_models
from desim.core.samples import Samples
from desim.core.streams import resolve_seed
from surrogate.metamodels.predictor import Predictor, answer


class Guarded:
    """An evaluator that simulates the models that its surrogate is unsure of.

    A model is simulated if it lies outside the training range, if its code has changed
    since training, or if its interval is unbounded or wider than asked.
    An estimate's ``n`` tells who answered:
    it is 0 for the surrogate.

    Args:
        net: A fitted surrogate.
        simulator: What answers in its place.
        relative: The widest half-width to accept, as a share of the value.
        absolute: The same in the output's units. With both, either will do.
    """

    def __init__(
        self,
        net: Any,
        simulator: Evaluator,
        *,
        relative: float | None = None,
        absolute: float | None = None,
    ) -> None:
        if not isinstance(net, Predictor):
            raise TypeError(f"Guarded takes a fitted surrogate first, not {net!r:.60}")
        if not hasattr(simulator, "estimate"):
            raise TypeError(f"Guarded takes a simulator second, not {simulator!r:.60}")
        for name, width in (("relative", relative), ("absolute", absolute)):
            if width is not None and not width > 0:
                raise ValueError(f"{name} is {width}; it must be positive")
        self.net: Any = net
        self.simulator = simulator
        self.relative, self.absolute = relative, absolute
        self.capabilities = net.capabilities & {"sample"}

    @property
    def simulated(self) -> int:
        """The real replications that its simulator has run."""
        return self.simulator.simulated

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
        """As ``Simulator.estimate``; ``n``, ``seed``, ``start`` and ``common`` go to it."""
        listed, single = as_models(models)
        statistics, one = as_statistics(statistic)
        level = fraction("level", level)
        answers = answer(self.net, listed, statistics)
        estimates = [answers.estimate(each, level) for each in statistics]
        out_of_range = answers.out_of_range
        out_of_range.warn_of_absent(each.output for each in statistics)
        unsure = np.zeros(len(listed), dtype=bool)
        for each, estimate in zip(statistics, estimates, strict=True):
            wanted = ~self._is_narrow(estimate)
            wanted[list(out_of_range.reasons)] = True
            wanted[out_of_range.absent.get(each.output, [])] = False
            unsure |= wanted
        if rows := np.flatnonzero(unsure).tolist():
            chosen = [listed[i] for i in rows]
            real = self.simulator.estimate(
                chosen,
                statistics,
                n=n,
                seed=seed,
                start=start,
                common=common,
                level=level,
            )
            estimates = [
                with_rows(a, rows, b) for a, b in zip(estimates, real, strict=True)
            ]
        estimates = [each[0] if single else each for each in estimates]
        return estimates[0] if one else estimates

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
    ) -> Samples:
        """The surrogate's outputs: generated in its range, and simulated outside it."""
        require(self, "sample", "sampling")
        listed, single = as_models(models)
        seed, out_of_range = resolve_seed(seed), self.net.doubts(listed)
        rows: dict[int, dict[str, Any]] = {}
        parts, failures = [], []
        for evaluator, is_outside in ((self.net, False), (self.simulator, True)):
            own = [
                i for i, reason in enumerate(out_of_range) if bool(reason) == is_outside
            ]
            if not own:
                continue
            chosen = listed[0] if single else [listed[i] for i in own]
            part = evaluator.sample(chosen, n, seed=seed, start=start, common=common)
            parts.append(part)
            failures += [
                dataclasses.replace(f, index=own[f.index]) for f in part.failures
            ]
            for j, i in enumerate(own if len(own) < len(listed) else ()):
                rows[i] = {name: part.runs(name, j) for name in self.net.outputs}
        if len(parts) == 1:
            return parts[0]
        outputs = {
            name: [rows[i][name] for i in sorted(rows)] for name in self.net.outputs
        }
        samples = Samples(
            listed,
            outputs,
            seed=seed,
            common=common,
            failures=failures,
            start=start,
            engine="mixed",
        )
        samples.surrogates = [None if reason else self.net for reason in out_of_range]
        return samples

    def error_correlations(self, models: Any, statistic: Any, pairs: Any) -> Any:
        """Those of its surrogate."""
        return self.net.error_correlations(models, statistic, pairs)

    def __repr__(self) -> str:
        return f"<Guarded: {self.net!r}>"

    def needs_pilot(self, model: Model) -> bool:
        """Whether an answer for a model costs a pilot run of it."""
        return self.net.needs_pilot(model)

    def _is_narrow(self, estimate: Estimate) -> Any:
        if self.relative is None and self.absolute is None:
            return np.isfinite(estimate.half_width)
        widest = np.maximum(
            (self.relative or 0) * np.abs(estimate.value), self.absolute or 0
        )
        return estimate.half_width <= widest
