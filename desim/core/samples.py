"""The outputs of many runs of one or more models."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desim.core.errors import unknown_name, whole_number
from desim.core.model import Model, as_models
from desim.core.padding import padded

if TYPE_CHECKING:
    import pandas as pd

PATIENCE = 30  # runs of each model in which to meet an output that is asked for


@dataclasses.dataclass(frozen=True)
class Failure:
    """A run that raised. ``Streams(seed, replication)`` repeats it on SimPy."""

    index: int
    model: Model
    replication: int
    seed: int
    error: str

    def __str__(self) -> str:
        return (
            f"{self.model!r} failed in replication {self.replication} "
            f"with seed {self.seed}: {self.error}"
        )


class RunSource(NamedTuple):
    """Consecutive replications of a model, as a store knows them."""

    seed: int
    start: int
    n: int
    common: bool
    compiled: bool


class Samples:
    """Outputs by name: shape (n,) for one model, (m, n) for a list of them.

    A path adds a last axis. Unequal counts and lengths are padded with NaN.

    Args:
        models: One model, or a list.
        outputs: Arrays, or nested lists of unequal lengths. For a list of models,
            shape (m,) is one value each.
        averaged: Each value is the mean of this many runs.
        seed: The seed that made them, if known.
        common: Whether the models shared their random numbers.

    Attributes:
        models: The models, always as a list.
        counts: Each model's number of replications, shape (m,).
        failures: The runs that raised; their outputs are NaN.
        start: The number of the first replication.
        engine: ``"simpy"``, ``"compiled"``, ``"mixed"``, ``"surrogate"``, or None.
        surrogates: For each model, the surrogate that generated its runs, or None.
            The intervals of their statistics include that surrogate's error.
        sources: If the runs are in a store, each model's ``RunSource`` entries.

    >>> Samples([Model(), Model()], {"stay": [[1, 2, 3], [4, 5]]}).counts
    array([3, 2])
    """

    def __init__(
        self,
        models: Model | Sequence[Model],
        outputs: Mapping[str, Any],
        *,
        averaged: int = 1,
        seed: int | None = None,
        common: bool = False,
        counts: ArrayLike | None = None,
        lengths: Mapping[str, ArrayLike] | None = None,
        failures: Sequence[Failure] = (),
        start: int = 0,
        engine: str | None = None,
    ) -> None:
        self.models, self.single = as_models(models)
        if not hasattr(outputs, "items"):
            raise TypeError(
                f"outputs is a {type(outputs).__name__}; pass a mapping of names to "
                "arrays, such as {'stay': array}"
            )
        self.averaged = whole_number("averaged", averaged, least=1)
        self.seed, self.common, self.start, self.engine = seed, common, start, engine
        self.failures = list(failures)
        self.sources: list[list[RunSource]] | None = None
        m = len(self.models)
        self.surrogates: list[Any] = [None] * m
        self._tables: dict[str, NDArray[np.float64]] = {}
        self._lengths: dict[str, NDArray[np.int64]] = {}
        sizes = None
        for name, data in outputs.items():
            table, own, found = padded(name, [data] if self.single else data, m)
            if sizes is not None and not np.array_equal(sizes, own):
                raise ValueError(
                    f"output {name!r} has another number of runs than the first"
                )
            # An engine hands its tables over; a user may go on to change an array.
            self._tables[name] = table if engine else table.copy()
            sizes = own
            if found is not None:
                given = (lengths or {}).get(name, found)
                self._lengths[name] = np.reshape(given, found.shape).astype(np.int64)
        if counts is None and sizes is None:
            raise ValueError("there are no outputs; pass a mapping of names to arrays")
        chosen: Any = sizes if counts is None else counts
        self.counts = np.broadcast_to(np.asarray(chosen, dtype=np.int64), (m,)).copy()

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs."""
        return list(self._tables)

    @property
    def lengths(self) -> dict[str, NDArray[np.int64]]:
        """For each path output, the lengths of its paths."""
        return {k: v[0] if self.single else v for k, v in self._lengths.items()}

    def table(self, output: str) -> NDArray[np.float64]:
        """An output of shape (m, n) or (m, n, t), even for a single model."""
        if output not in self._tables:
            if self.failures and len(self.failures) == self.counts.sum():
                return np.full((len(self.models), self.counts.max()), np.nan)
            raise unknown_name("output", output, self._tables)
        return self._tables[output]

    def runs(self, output: str, index: int) -> list[Any]:
        """One model's numbers or paths, without any padding."""
        row = self.table(output)[index, : self.counts[index]]
        if row.ndim == 1:
            return list(row.tolist())
        sizes = self._lengths[output][index]
        return [path[:size] for path, size in zip(row, sizes, strict=False)]

    def select(self, indices: ArrayLike) -> Samples:
        """The runs of some of the models, by their positions."""
        rows = np.arange(len(self.models))[np.atleast_1d(indices)]
        chosen = Samples(
            [self.models[i] for i in rows],
            {name: table[rows] for name, table in self._tables.items()},
            averaged=self.averaged,
            seed=self.seed,
            common=self.common,
            counts=self.counts[rows],
            lengths={name: sizes[rows] for name, sizes in self._lengths.items()},
            failures=[
                dataclasses.replace(failure, index=int(new))
                for failure in self.failures
                for new in np.flatnonzero(rows == failure.index)
            ],
            start=self.start,
            engine=self.engine,
        )
        chosen.surrogates = [self.surrogates[i] for i in rows]
        chosen.sources = self.sources and [self.sources[i] for i in rows]
        return chosen

    def to_frame(self) -> pd.DataFrame:
        """One row a run: the model's position, the replication, parameters, outputs.

        A path is an array in its cell. A column whose name is taken by a later one
        gets a trailing underscore.
        """
        import pandas as pd

        rows, runs = np.nonzero(np.arange(self.counts.max()) < self.counts[:, None])
        params = pd.DataFrame([model.params for model in self.models]).iloc[rows]
        columns: list[tuple[str, Any]] = [
            ("model", rows),
            ("replication", runs + self.start),
        ]
        columns += [(name, column.to_numpy()) for name, column in params.items()]
        for name, table in self._tables.items():
            cells: Any = table[rows, runs]
            if name in self._lengths:
                sizes = self._lengths[name][rows, runs]
                cells = [path[:size] for path, size in zip(cells, sizes, strict=True)]
            columns.append((name, cells))
        named: dict[str, Any] = {}
        for name, cells in reversed(columns):
            while name in named:
                name += "_"
            named[name] = cells
        return pd.DataFrame(dict(reversed(named.items())))

    def keys(self) -> list[str]:
        """The names of the outputs, so that ``dict(samples)`` works."""
        return self.outputs

    def __getitem__(self, output: str) -> NDArray[np.float64]:
        table = self.table(output)
        return table[0] if self.single else table

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        return (
            f"<Samples: {len(self.models)} models, {self.counts.sum()} runs{failed}; "
            f"outputs {', '.join(self._tables)}>"
        )


def lengths_of(samples: Samples, output: str) -> NDArray[np.int64]:
    """The lengths of a path output, of shape (m, n) even for a single model."""
    return samples._lengths[output]


def with_outputs(samples: Samples, more: Mapping[str, ArrayLike]) -> Samples:
    """The same runs of a list of models, with more outputs of shape (m, n)."""
    other = copy.copy(samples)
    tables = {name: np.asarray(table, dtype=float) for name, table in more.items()}
    other._tables = samples._tables | tables
    return other


def generated(samples: Samples, surrogate: Any) -> Samples:
    """Mark all these runs as a surrogate's, and return them."""
    samples.surrogates = [surrogate] * len(samples.models)
    return samples


def generated_rows(samples: Samples) -> list[tuple[Any, list[int]]]:
    """Each surrogate that generated runs, with the positions of its models."""
    found: dict[int, tuple[Any, list[int]]] = {}
    for row, surrogate in enumerate(samples.surrogates):
        if surrogate is not None:
            found.setdefault(id(surrogate), (surrogate, []))[1].append(row)
    return list(found.values())


def sound_paths(
    samples: Samples, output: str, *, allow_infinite: bool = False
) -> NDArray[np.bool_]:
    """The runs, (m, n), that gave a path of finite values. An empty one counts."""
    table = samples.table(output)
    known = ~np.isnan(table) if allow_infinite else np.isfinite(table)
    sound = known.sum(axis=2) == lengths_of(samples, output)
    sound &= np.arange(table.shape[1]) < samples.counts[:, None]
    for failure in samples.failures:
        sound[failure.index, failure.replication - samples.start] = False
    return sound


def pooled(parts: Sequence[Samples]) -> Samples:
    """The runs of several samples as one, numbered afresh. Equal models share a row.

    An output that a part lacks is NaN in its runs.
    """
    if len({part.averaged for part in parts}) > 1:
        raise ValueError("these samples average different numbers of runs")
    paths = {name for part in parts for name in part.lengths}
    models = list(dict.fromkeys(model for part in parts for model in part.models))
    row_of = {model: row for row, model in enumerate(models)}
    outputs: dict[str, list[list[Any]]] = {
        name: [[] for _ in models] for part in parts for name in part
    }
    counts, failures = np.zeros(len(models), dtype=np.int64), []
    for part in parts:
        places = []
        for i, model in enumerate(part.models):
            row, n = row_of[model], int(part.counts[i])
            places.append((row, int(counts[row]) - part.start))
            counts[row] += n
            for name, rows in outputs.items():
                unknown = [np.nan] if name in paths else np.nan
                rows[row] += part.runs(name, i) if name in part else [unknown] * n
        for each in part.failures:
            row, shift = places[each.index]
            moved = each.replication + shift
            failures.append(dataclasses.replace(each, index=row, replication=moved))
    lengths = {name: np.zeros((len(models), counts.max())) for name in paths}
    for name, table in lengths.items():
        for sizes, runs in zip(table, outputs[name], strict=True):
            sizes[: len(runs)] = [np.size(run) for run in runs]
    engines = {part.engine for part in parts}
    whole = Samples(
        models,
        outputs,
        averaged=parts[0].averaged,
        common=any(part.common for part in parts),
        counts=counts,
        lengths=lengths,
        failures=failures,
        engine=engines.pop() if len(engines) == 1 else "mixed",
    )
    for part in parts:
        for model, surrogate in zip(part.models, part.surrogates, strict=True):
            if surrogate is not None:
                whole.surrogates[row_of[model]] = surrogate
    if all(part.sources for part in parts):
        whole.sources = [[] for _ in models]
        for part in parts:
            for model, own in zip(part.models, part.sources or (), strict=True):
                whole.sources[row_of[model]] += own
    return whole
