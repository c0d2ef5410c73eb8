"""What a file keeps of a fit, so that its runs can be found again in their store."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from desim.core.estimation.statistics import statistic_from_dict, statistic_to_dict
from desim.core.io.files import PathLike
from desim.core.model import Model
from desim.core.samples import Samples, pooled, with_outputs
from desim.running.simulator import Simulator
from surrogate.metamodels.data.common_numbers import GROUP
from surrogate.metamodels.data.control_outputs import Controls
from surrogate.metamodels.identity.designs import Rebuilder, describe
from surrogate.storage import Arrays, within

EXAMPLES = 100  # models at hand, from whose objects the designs are rebuilt


@dataclasses.dataclass(frozen=True)
class StoredTraining:
    """The designs, seeds and options of a fit whose runs are in a store.

    Attributes:
        designs: What ``describe`` says of each.
        sources: For each design, where its runs came from.
        options: The arguments of ``fit``, as JSON data.
        added: The tables that ``learn`` added to the runs' own outputs.
    """

    designs: list[Any]
    sources: list[list[Any]]
    options: dict[str, Any]
    added: Arrays

    @classmethod
    def of(cls, samples: Samples, options: Mapping[str, Any]) -> StoredTraining | None:
        """None unless all the runs went through a store."""
        if samples.sources is None:
            return None
        plain, names = dict(options), [GROUP]
        if "statistic" in plain:
            plain["statistic"] = [*map(statistic_to_dict, plain["statistic"])]
        if isinstance(controls := plain.get("controls"), Controls):
            plain["controls"] = dataclasses.asdict(controls)
            names += [name for own in controls.names.values() for name in own]
        added = {name: samples.table(name) for name in names if name in samples}
        return cls([*map(describe, samples.models)], samples.sources, plain, added)

    def fit_options(self) -> dict[str, Any]:
        """The arguments of ``fit``."""
        options = dict(self.options)
        if "statistic" in options:
            options["statistic"] = [*map(statistic_from_dict, options["statistic"])]
        if isinstance(options.get("controls"), dict):
            options["controls"] = Controls(**options["controls"])
        return options

    def samples(self, store: PathLike, examples: Sequence[Model]) -> Samples:
        """The training runs. Any that the store lacks are made again, with their seeds."""
        if not any(Path(store).expanduser().glob("runs-*.parquet")):
            raise FileNotFoundError(
                f"there are no stored runs in {store}; pass the folder that the "
                "training runs' Simulator(store=...) had"
            )
        models, calls = self._models(examples), collections.defaultdict(list)
        for model, sources in zip(models, self.sources, strict=True):
            for turn, (seed, start, n, common, compiled) in enumerate(sources):
                shared = seed if common else None
                calls[turn, start, shared, compiled].append((model, n, seed))
        parts = []
        for call in sorted(calls, key=lambda call: call[0]):
            _, start, shared, compiled = call
            own, counts, seeds = zip(*calls[call], strict=True)
            engine = "auto" if compiled else "simpy"
            simulator = Simulator(store=store, engine=engine, on_error="record")
            seed = seeds if shared is None else shared
            parts.append(simulator.sample(own, counts, seed=seed, start=start))
        return self._with_added(pooled(parts), models)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        settings = {n: getattr(self, n) for n in ("designs", "sources", "options")}
        arrays = {f"training.{name}": table for name, table in self.added.items()}
        return {"training": settings}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> StoredTraining | None:
        """What ``state`` described, if the file has it."""
        if "training" not in settings:
            return None
        return cls(**settings["training"], added=within(arrays, "training."))

    def _models(self, examples: Sequence[Model]) -> list[Model]:
        rebuilder, models = Rebuilder(examples[:EXAMPLES]), []
        for design in self.designs:
            if (model := rebuilder.model(design)) is None:
                raise ValueError(
                    "a file holds no code, and the training designs have a class or a "
                    "function that none of these samples' models has; add such a model "
                    "to the samples"
                )
            models.append(model)
        return models

    def _with_added(self, samples: Samples, models: Sequence[Model]) -> Samples:
        """The runs in the order of training, with the tables that no run gives."""
        row_of = {model: row for row, model in enumerate(samples.models)}
        if len(row_of) < len(models):  # equal designs now share a row
            return samples
        ordered = samples.select(np.array([row_of[model] for model in models]))
        return with_outputs(ordered, self.added)
