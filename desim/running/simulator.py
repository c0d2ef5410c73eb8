"""The evaluator that runs the models."""

from __future__ import annotations

import collections
import functools
import inspect
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NoReturn

import numpy as np

from desim.core.errors import Unsupported, fraction, unknown_name, whole_number
from desim.core.evaluator import Models, Statistics
from desim.core.files import PathLike
from desim.core.model import Model, as_models
from desim.core.progress import progress
from desim.core.samples import Samples
from desim.core.statistics import as_statistics
from desim.core.streams import derive_seed, resolve_seed
from desim.running.collect import collect
from desim.running.tasks import Block, Job
from desim.running.workers import run_all

DEFAULT_REPLICATIONS = 100


class Simulator:
    """Runs replications. The numbers never depend on where or in what order.

    Args:
        workers: How many cores to use. None uses all of them once the work is long
            enough to gain from it.
        executor: Any ``concurrent.futures.Executor``, in place of local workers.
        store: A directory that keeps results, so that a study can resume.
        engine: ``"auto"`` takes a model's compiled form if it has one; ``"simpy"``
            never does. The two agree in distribution, not number for number.
        on_error: ``"raise"`` stops at a failed run. ``"record"`` lists it in
            ``Samples.failures`` and gives it NaN outputs.

    >>> class Coin(Model):
    ...     def run(self, env, streams):
    ...         return {"heads": streams["coin"].random() < 0.5}
    >>> heads = Simulator().estimate(Coin(), "heads", n=400, seed=1)
    >>> heads.low < 0.5 < heads.high
    True
    """

    capabilities = frozenset({"sample"})

    def __init__(
        self,
        workers: int | None = None,
        executor: Executor | None = None,
        store: PathLike | None = None,
        engine: str = "auto",
        on_error: str = "raise",
    ) -> None:
        if engine not in ("auto", "simpy"):
            raise unknown_name("engine", engine, ["auto", "simpy"])
        if on_error not in ("raise", "record"):
            raise unknown_name("on_error", on_error, ["raise", "record"])
        self.workers = (
            None if workers is None else whole_number("workers", workers, least=1)
        )
        self.executor, self.store = executor, store
        self.engine, self.on_error = engine, on_error
        self.simulated = 0

    def sample(
        self,
        models: Models,
        n: int | Sequence[int],
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
    ) -> Samples:
        """Run replications ``start`` to ``start + n - 1`` of each model.

        ``n`` may be one count for each model. With ``common=True`` the models share
        random numbers, which suits comparisons; training data needs ``common=False``.
        """
        listed, single = as_models(models)
        seed, start = resolve_seed(seed), whole_number("start", start)
        counts = list(n) if np.ndim(n) else [n] * len(listed)  # type: ignore[arg-type]
        if len(counts) != len(listed):
            raise ValueError(f"n has {len(counts)} counts for {len(listed)} models")
        seeds = [seed] * len(listed) if common else _own_seeds(listed, seed)
        jobs = [
            Job(
                i,
                model,
                own,
                start,
                whole_number("n", count, least=1),
                self._compiles(model),
            )
            for i, (model, own, count) in enumerate(
                zip(listed, seeds, counts, strict=True)
            )
        ]
        return collect(jobs, self._run(jobs), single=single, seed=seed, common=common)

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
        """Estimate a statistic from ``n`` runs, or several from the same runs."""
        statistics, single = as_statistics(statistic)
        fraction("level", level)
        count = DEFAULT_REPLICATIONS if n is None else n
        samples = self.sample(models, count, seed=seed, start=start, common=common)
        estimates = [each.of(samples, level=level) for each in statistics]
        return estimates[0] if single else estimates

    def gradient(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ``Unsupported``: only a surrogate has gradients."""
        raise Unsupported("the simulator has no gradient; fit a surrogate, or use SPSA")

    def explain(self, model: Model) -> str:
        """Say which engine runs a model, and why if it is SimPy."""
        reason = self._why_simpy(model)
        return "compiled" if reason is None else f"simpy: {reason}"

    def _compiles(self, model: Model) -> bool:
        return self._why_simpy(model) is None

    def _why_simpy(self, model: Model) -> str | None:
        if self.engine == "simpy":
            return 'engine="simpy" was asked for'
        return model._why_not_compiled() or _overridden(type(model))

    def _run(self, jobs: Sequence[Job]) -> list[Block]:
        groups: dict[type | None, list[Job]] = collections.defaultdict(list)
        for job in jobs:
            groups[type(job.model) if job.compiled else None].append(job)
        blocks: list[Block] = []
        with progress("Simulating", sum(job.n for job in jobs)) as advance:
            for group in groups.values():
                for finished in run_all(
                    group,
                    workers=self.workers,
                    executor=self.executor,
                    record_errors=self.on_error == "record",
                ):
                    runs = sum(block.n for block in finished)
                    self.simulated += runs
                    advance(runs)
                    blocks += finished
        return blocks


def _own_seeds(models: Sequence[Model], seed: int) -> list[int]:
    """A seed for each model, from its value, so that batching changes nothing."""
    seen: collections.Counter[int] = collections.Counter()
    seeds = []
    for model in models:
        own = derive_seed(seed, model)
        seeds.append(derive_seed(own, seen[own]) if seen[own] else own)
        seen[own] += 1
    return seeds


@functools.lru_cache(maxsize=64)
def _overridden(kind: type) -> str | None:
    """Why a subclass may behave unlike the compiled form that it inherits."""
    owner = next(base for base in kind.__mro__ if "_run_compiled" in vars(base))
    for name, member in inspect.getmembers(owner, inspect.isfunction):
        harmless = name == "as_graph" or name.startswith("__")
        if not harmless and getattr(kind, name, member) is not member:
            return f"{kind.__name__} overrides {name}()"
    return None
