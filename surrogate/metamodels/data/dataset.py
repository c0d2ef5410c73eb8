"""Samples made ready for a fit: checked, encoded, labelled and split."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import DesimWarning, warn
from desim.core.model import innermost
from desim.core.samples import Samples, generated_rows
from desim.core.types import Array
from desim.tracing.observe import unobserved
from desim.wrapping.script import Script
from surrogate.encoding.batch import Batch
from surrogate.encoding.encoders import Encoder
from surrogate.encoding.structure import fit_encoder
from surrogate.metamodels.data.common_numbers import GROUP, Groups
from surrogate.metamodels.data.control_outputs import Controls, controlled, corrected
from surrogate.metamodels.data.labels import Labels
from surrogate.metamodels.data.spacing import duplicate_clusters

MIN_MODELS = 10
MIN_HELD, MAX_HELD = 20, 400  # a 95% interval needs 19 residuals
MIN_CALIBRATED = MIN_HELD + 4

Rows = NDArray[np.int64]


class CommonNumbersWarning(DesimWarning):
    """The training runs shared their random numbers, so their noise is learned."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Training data. ``train`` and ``held`` are positions among the models.

    ``groups`` is empty unless designs shared their random numbers in groups.
    Near-duplicates share their number in ``clusters``. ``again`` prepares other
    samples in the same way.
    """

    samples: Samples
    encoder: Encoder
    batch: Batch
    labels: Labels
    groups: Mapping[str, Groups]
    clusters: Rows
    train: Rows
    held: Rows
    again: Callable[[Samples], Dataset]

    @classmethod
    def prepare(
        cls,
        samples: Samples,
        proportional: Mapping[str, bool],
        *,
        structure: str,
        controls: Sequence[str] | Controls = (),
        seed: int,
    ) -> Dataset:
        """Prepare the outputs in ``proportional``, as ``fit_encoder`` takes it."""
        m = len(samples.models)
        if m < MIN_MODELS:
            raise ValueError(
                f"too few models to train on: {m}. A surrogate needs at least "
                f"{MIN_MODELS}, and usually hundreds; see Space.sample"
            )
        labels = Labels.of_samples(samples, list(proportional))
        for name in proportional:
            if (known := (labels.counts(name) > 0).sum()) < MIN_MODELS:
                raise ValueError(f"too few models have a value for {name!r}: {known}")
        if samples.common:
            warn(
                "these samples share their random numbers, so their noise does not "
                "average out; simulate training data with common=False",
                CommonNumbersWarning,
            )
        counts = {name: labels.counts(name) for name in proportional}
        encoder, batch = fit_encoder(samples.models, structure, proportional, counts)
        if not any(encoder.widths):
            raise ValueError(
                "all the models are the same; vary a parameter to learn from"
            )
        chosen = Controls.of(controls, samples, list(proportional))
        tables = corrected(samples, chosen, batch.whole.numpy())
        labels = controlled(labels, samples, tables, chosen.independent)
        groups, ids = {}, np.full(m, np.nan)
        if GROUP in samples.outputs:
            runs = {name: samples.table(name) for name in proportional} | tables
            groups = Groups.of_outputs(samples.table(GROUP), samples.counts, runs)
            ids = samples.table(GROUP)[:, 0]
        clusters = duplicate_clusters(batch)
        if clusters.max() + 1 < MIN_CALIBRATED:
            # So few designs, each repeated, are a small space that was covered whole.
            clusters = np.arange(m)
        train, held = _split(ids, clusters, bool(encoder.widths[1]), seed)
        again = functools.partial(
            cls.prepare,
            proportional=proportional,
            structure=structure,
            controls=controls,
            seed=seed,
        )
        return cls(
            samples, encoder, batch, labels, groups, clusters, train, held, again
        )

    def whole(self) -> Dataset:
        """The same data with nothing held out."""
        return dataclasses.replace(
            self, train=np.arange(len(self.batch)), held=self.held[:0]
        )


def _split(
    groups: Array, clusters: Rows, on_graphs: bool, seed: int
) -> tuple[Rows, Rows]:
    """The designs to train on, and those to hold out.

    The latter come from different clusters and, as far as possible, different groups.
    Their near-duplicates are in neither part.
    """
    order = np.random.default_rng(seed).permutation(len(groups))
    order = order[np.sort(np.unique(clusters[order], return_index=True)[1])]
    m = len(order)
    count = m // 4
    if m >= MIN_CALIBRATED:
        share = 0.15 if on_graphs else 0.25
        count = int(np.clip(round(share * m), MIN_HELD, MAX_HELD))
    first = np.unique(groups[order], return_index=True, equal_nan=False)[1]
    held = order[np.argsort(~np.isin(np.arange(m), first), kind="stable")][:count]
    return np.flatnonzero(~np.isin(clusters, clusters[held])), np.sort(held)


def checked_samples(samples: Samples) -> Samples:
    """Refuse anything but Samples of real runs, saying where to get them."""
    if not isinstance(samples, Samples):
        raise TypeError(
            f"fit takes desim.Samples, not {type(samples).__name__}; make them with "
            "Simulator.sample(models, n, common=False), or desim.Samples(models, data)"
        )
    if generated_rows(samples):
        raise ValueError(
            "a surrogate generated these runs, and intervals that were measured on them "
            "would leave out its error; use runs from a Simulator"
        )
    return samples


def chosen_outputs(
    samples: Samples, outputs: str | Sequence[str] | None, *, among: Sequence[str] = ()
) -> list[str]:
    """The outputs asked for, or else all that most of the models have."""
    checked_samples(samples)
    if outputs is not None:
        names = [outputs] if isinstance(outputs, str) else list(dict.fromkeys(outputs))
        for name in names:
            samples.table(name)
    else:
        every = [name for name in samples if not among or name in among]
        every = [name for name in every if not _is_found_path(samples, name)] or every
        names = [name for name in every if _coverage(samples, name) >= 0.9]
        # Outputs named after stations come and go with a varying structure.
        if skipped := [name for name in every if name not in names]:
            warn(
                f"left out {len(skipped)} outputs that many models lack, such as "
                f"{skipped[0]!r}; name them in outputs=[...] to learn them",
                DesimWarning,
            )
    if not names:
        raise ValueError("there is no output to learn")
    return names


def _is_found_path(samples: Samples, name: str) -> bool:
    """Whether a trace or a script's variable gave a path, and not the model itself.

    There are many of those, and they are slow to learn, so they must be asked for.
    """
    model = samples.models[0]
    if samples.table(name).ndim == 2 or unobserved(model) is model:
        return False
    traced = name.rpartition(".")[2] in ("waits", "queues", "stays")
    return traced or isinstance(innermost(model), Script)


def _coverage(samples: Samples, name: str) -> float:
    table = samples.table(name)
    return float(np.isfinite(table).reshape(len(table), -1).any(axis=1).mean())
