"""The Simulator, which runs replications of models and estimates their outputs."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from desim.core.errors import (
    Unsupported,
    check_size,
    fraction,
    unknown_name,
    whole_number,
)
from desim.core.estimation.skew import check_typical_shape
from desim.core.estimation.statistics import as_statistics
from desim.core.evaluator import Models, Statistics
from desim.core.io.files import PathLike
from desim.core.io.progress import progress
from desim.core.model import Model, as_models
from desim.core.samples import RunSource, Samples
from desim.core.streams import own_seeds, resolve_seed
from desim.running.collect import Collector
from desim.running.independence import (
    DependentRunsError,
    FixedSeedError,
    IndependenceChecks,
    check_independence,
)
from desim.running.tasks import Block, Job, Repeat, why_simpy
from desim.running.workers.batches import runs_in
from desim.running.workers.dispatch import Dispatch, Timing, by_engine, run_again

if TYPE_CHECKING:
    from desim.running.store.session import StoreSession
    from desim.running.store.store import Store

DEFAULT_REPLICATIONS = 100


class Simulator:
    """Runs replications. The numbers never depend on where or in what order.

    Args:
        workers: How many cores to use. None uses all of them once the work is long
            enough to gain from it. With an executor, how many workers that has.
        executor: Any ``concurrent.futures.Executor``, in place of local workers.
        store: A directory that keeps results, so that a study can resume.
        engine: ``"auto"`` takes a model's compiled form if it has one; ``"simpy"``
            never does. The two agree in distribution, not number for number.
        on_error: ``"raise"`` stops at a failed run. ``"record"`` lists it in
            ``Samples.failures`` and gives it NaN outputs.

    Attributes:
        simulated: The replications run so far. Those read from the store are not,
            and nor are the few that are repeated as checks.
        partial: If Ctrl-C or an error ended the last call, the runs that it made.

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
        if executor is not None and (
            not hasattr(executor, "submit") or hasattr(executor, "get_executor")
        ):
            raise TypeError(
                f"executor is a {type(executor).__name__}; pass a "
                "concurrent.futures.Executor, such as Dask's client.get_executor()"
            )
        self.workers = (
            None if workers is None else whole_number("workers", workers, least=1)
        )
        self.executor, self.store = executor, store
        self.engine, self.on_error = engine, on_error
        self.simulated = 0
        self.partial: Samples | None = None
        self._timings: dict[tuple[type, bool], Timing] = collections.defaultdict(Timing)
        self._stores: dict[PathLike, Store] = {}
        self._checks = IndependenceChecks()
        self._open_store()

    def sample(
        self,
        models: Models,
        n: int | Sequence[int],
        *,
        seed: int | Sequence[int] | None = None,
        start: int = 0,
        common: bool = True,
        expect: Sequence[str] = (),
    ) -> Samples:
        """Run replications ``start`` to ``start + n - 1`` of each model.

        With ``common=True`` the models share random numbers, which suits comparisons;
        training data needs ``common=False``. ``n`` may be one count for each model,
        and ``seed`` one seed for each; then those with equal seeds share numbers.
        The call stops early if the first runs lack an output that is in ``expect``.
        """
        listed, single = as_models(models)
        start, counts = whole_number("start", start), _each("n", n, listed, least=1)
        check_size(len(listed), max(counts))
        seeds, shared = _seeds(seed, listed, common)
        common = common and shared is not None
        jobs = [
            Job(i, model, seeds[i], start, counts[i], self._why_simpy(model) is None)
            for i, model in enumerate(listed)
        ]
        collector, self.partial = Collector(jobs, expect), None
        passed = self._checks.due(jobs, expect)
        session = self._store_session(jobs, common)
        try:
            repeat = self._run(collector, session, check=passed is not None)
        except BaseException as error:
            self.partial = collector.partial(single=single, seed=shared, common=common)
            if self.partial is not None and isinstance(error, KeyboardInterrupt):
                error.add_note("The finished runs are in the simulator's .partial")
            raise
        samples = collector.samples(single=single, seed=shared, common=common)
        if session is not None:
            samples.sources = [
                [RunSource(job.seed, start, job.n, bool(common), job.compiled)]
                for job in jobs
            ]
        if passed is not None:
            try:
                check_independence(samples, jobs, repeat, passed, expect)
            except DependentRunsError as error:
                self.partial = samples
                if session is not None and isinstance(error, FixedSeedError):
                    session.discard()
                raise
        return samples

    def estimate(
        self,
        models: Models,
        statistic: Statistics,
        *,
        n: int | None = None,
        seed: int | Sequence[int] | None = None,
        start: int = 0,
        common: bool = True,
        level: float = 0.95,
    ) -> Any:
        """Estimate a statistic from ``n`` runs, or several from the same runs."""
        statistics, single = as_statistics(statistic)
        fraction("level", level)
        count = DEFAULT_REPLICATIONS if n is None else n
        outputs = [each.output for each in statistics]
        samples = self.sample(
            models, count, seed=seed, start=start, common=common, expect=outputs
        )
        estimates = [each.of(samples, level=level) for each in statistics]
        for each in statistics:
            check_typical_shape(samples, each)
        return estimates[0] if single else estimates

    def gradient(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ``Unsupported``: only a surrogate has gradients."""
        raise Unsupported("the simulator has no gradient; fit a surrogate, or use SPSA")

    def explain(self, model: Model) -> str:
        """Say which engine runs a model, and why if it is SimPy."""
        reason = self._why_simpy(model)
        return "compiled" if reason is None else f"simpy: {reason}"

    def _why_simpy(self, model: Model) -> str | None:
        if self.engine == "simpy":
            return 'engine="simpy" was asked for'
        return why_simpy(model)

    def _run(
        self, collector: Collector, session: StoreSession | None, *, check: bool
    ) -> Repeat | None:
        """Fill the collector: from the store what it has, and the rest by running."""
        with contextlib.ExitStack() as stack:
            jobs, repeat = collector.jobs, None
            if session is not None:
                stack.callback(session.close)
                collector.add(session.stored(self._run_again))
                repeat = session.seeding_repeat
                jobs = [job._replace(watch_inputs=True) for job in collector.missing()]
            advance = stack.enter_context(progress("Simulating", runs_in(jobs)))

            def deliver(blocks: list[Block]) -> None:
                runs = sum(block.n for block in blocks)
                self.simulated += runs
                try:
                    collector.add(blocks)
                finally:
                    if session is not None:
                        session.add(blocks)
                advance(runs)

            record = self.on_error == "record"
            for group in by_engine(jobs):
                timing = self._timings[type(group[0].model), group[0].compiled]
                dispatch = Dispatch(
                    group, deliver, timing, record_errors=record, check=check
                )
                dispatch.run(self.workers, self.executor)
                repeat = dispatch.repeat or repeat
            return repeat

    def _run_again(self, jobs: Sequence[Job]) -> list[Block]:
        return run_again(jobs, self.workers, self.executor)

    def _open_store(self) -> Store | None:
        if self.store is None:
            return None
        if self.store not in self._stores:
            from desim.running.store.store import Store

            self._stores[self.store] = Store(self.store)
        return self._stores[self.store]

    def _store_session(self, jobs: Sequence[Job], common: bool) -> StoreSession | None:
        if (store := self._open_store()) is None:
            return None
        from desim.running.store.session import StoreSession

        return StoreSession(store, jobs, common)


def _seeds(seed: Any, models: Sequence[Model], common: bool) -> tuple[list[int], Any]:
    """Each model's seed, and the one from which they derive, if there is one."""
    if np.ndim(seed):
        return _each("seed", seed, models, least=0), None
    seed = resolve_seed(seed)
    return [seed] * len(models) if common else own_seeds(models, seed), seed


def _each(name: str, value: Any, models: Sequence[Model], *, least: int) -> list[int]:
    """One whole number for each model, from one for all or a list."""
    if not np.ndim(value):
        return [whole_number(name, value, least=least)] * len(models)
    if len(value) != len(models):
        raise ValueError(f"{name} has {len(value)} values for {len(models)} models")
    return [whole_number(name, item, least=least) for item in value]
