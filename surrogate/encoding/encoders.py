"""The two ways to describe models to a network: by parameters, or by graphs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from desim.core.errors import unknown_name
from desim.core.graph import Graph
from desim.core.model import Model
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.encoding.columns import Columns
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.graph_rows import LOG_SCALE, GraphRows, PlacedGraph, has_station
from surrogate.encoding.parameter_placement import find_places
from surrogate.encoding.parameters import (
    CODE,
    HAS,
    Design,
    Row,
    family_of,
    flat_params,
    labelled_lists,
)
from surrogate.encoding.pilots import PilotRuns, current_runs
from surrogate.encoding.queueing_features import PowerLaw, find_laws

GRAPH_MARGIN = 0.1  # a graph has many features, and each has a thin tail
STATION_OF = "the station of "  # a column of a graph's size, for a station's output


@dataclasses.dataclass(frozen=True)
class ParameterEncoder:
    """For models of one structure: their parameters are the features."""

    families: list[str]
    columns: Columns

    @classmethod
    def fit(
        cls, models: Sequence[Model], capacities: Sequence[str] = ()
    ) -> ParameterEncoder:
        """Learn the encoding. A capacity enters as 1/capacity."""

        def forms(name: str, values: Array) -> list[str]:
            if values.min() > 0 and name in capacities:
                return ["reciprocal"]
            return ["log" if 0 < 10 * values.min() < values.max() else "plain"]

        margin = float(np.clip(4 / len(models), 0.02, 0.12))
        families = sorted({family_of(model) for model in models})
        rows = _rows(models, families, labelled_lists(models))
        return cls(families, Columns.fit(rows, forms, margin=margin))

    @property
    def widths(self) -> tuple[int, int, int]:
        """The numbers of features of the whole, of a node and of an edge."""
        return len(self.columns.features), 0, 0

    @property
    def parameters(self) -> list[str]:
        """The dotted names of the parameters that varied in training."""
        return list(dict.fromkeys(map(_parameter, self.columns.varying)))

    @property
    def choices(self) -> dict[str, list[str]]:
        """For each parameter that is not always a number, its values in training."""
        found: dict[str, list[str]] = {}
        for column in self.columns.names:
            name, equals, value = column.partition("=")
            if equals and CODE not in value:
                found.setdefault(name, []).append(value)
        return found

    def encode(self, models: Sequence[Model]) -> Batch:
        """Encode models, without running them."""
        labels = {_parameter(name) for name in self.columns.names if HAS in name}
        rows = _rows(models, self.families, labels)
        constants = functools.cache(self._constants)
        for i, model in enumerate(models):
            if isinstance(model, Design):
                rows[i] = constants(tuple(model.values)) | rows[i]
        features, out_of_range = self.columns.encode(rows)
        _check_family(models, self.families, out_of_range)
        return Batch.flat(torch.from_numpy(features), out_of_range)

    def _constants(self, given: Sequence[str]) -> Row:
        """The parameters that never varied, for a row that has only those ``given``."""
        known = dict.fromkeys(map(_parameter, self.columns.names))
        for name in given:
            if not any(_within(each, name) for each in known):
                raise unknown_name("parameter", name, known)
        for name in self.parameters:
            if not any(_within(name, each) for each in given):
                raise ValueError(f"a value for the parameter {name!r} is missing")
        constants = zip(self.columns.names, self.columns.low, strict=True)
        return {
            name: value
            for name, value in constants
            if not any(_within(_parameter(name), each) for each in given)
        }


@dataclasses.dataclass(frozen=True)
class GraphEncoder:
    """For models of varying structure: their graphs are the features.

    Each kind of node has its own features, as if it had its own first layer.
    """

    families: list[str]
    places: dict[str, str]
    laws: dict[str, PowerLaw]
    scaled: list[str]
    columns: dict[str, Columns]
    pilots: PilotRuns = dataclasses.field(
        default_factory=current_runs, compare=False, repr=False
    )

    @classmethod
    def fit(
        cls,
        models: Sequence[Model],
        proportional: Mapping[str, bool],
        counts: Mapping[str, Array] | None = None,
    ) -> tuple[GraphEncoder, Batch]:
        """Learn the encoding, and encode the models.

        ``proportional`` says for each output whether it may be divided by a scale.
        If all of them are, the scales are no features, and units do not matter.
        ``counts`` says how many values of each output each model gave.
        """
        graphs = current_runs().graphs(models)
        given = sorted(set.intersection(*(set(graph.scales) for graph in graphs)))
        scaled = [name for name in given if proportional.get(name)]
        places = find_places(models, graphs)
        placed = PlacedGraph.of_models(models, graphs, places)
        laws = find_laws([node for each in placed for node in each.traced or ()])
        rows = GraphRows(placed, laws, given)
        visible = len(scaled) < len(proportional)

        def forms(name: str, values: Array) -> list[str]:
            if name.startswith(LOG_SCALE):
                return ["plain"] if visible else []
            return _graph_forms(name, values)

        columns = {
            part: Columns.fit(getattr(rows, part), forms, margin=GRAPH_MARGIN)
            for part in ("whole", "nodes", "edges")
        }
        # A graph may lack any of these stations and still be in range.
        named = {STATION_OF + name: 1.0 for name in _of_stations(graphs, counts or {})}
        sizes = [*rows.size, rows.size[0] | named]
        columns["size"] = Columns.fit(sizes, lambda name, values: [], margin=0.0)
        families = sorted({family_of(model) for model in models})
        encoder = cls(families, places, laws, scaled, columns)
        return encoder, encoder._batch(models, graphs, rows)

    @property
    def widths(self) -> tuple[int, int, int]:
        """The numbers of features of the whole, of a node and of an edge."""
        counts = {part: len(each.features) for part, each in self.columns.items()}
        return counts["whole"], counts["nodes"] + 1, counts["edges"]

    def encode(self, models: Sequence[Model]) -> Batch:
        """Encode models by their graphs, which may take a pilot run each."""
        graphs = self.pilots.graphs(models)
        given = self._named("whole", LOG_SCALE)
        placed = PlacedGraph.of_models(models, graphs, self.places)
        rows = GraphRows(placed, self.laws, given)
        return self._batch(models, graphs, rows)

    def _named(self, part: str, prefix: str) -> list[str]:
        """The outputs that a part has a column for."""
        names = self.columns[part].names
        return [name.removeprefix(prefix) for name in names if name.startswith(prefix)]

    def _batch(
        self, models: Sequence[Model], graphs: Sequence[Graph], rows: GraphRows
    ) -> Batch:
        sizes = np.array([(len(graph.nodes), len(graph.edges)) for graph in graphs])
        everyone = np.arange(len(graphs))
        owners = {
            "size": everyone,
            "whole": everyone,
            "nodes": everyone.repeat(sizes[:, 0]),
            "edges": everyone.repeat(sizes[:, 1]),
        }
        out_of_range, features = OutOfRange(), {}
        for part, owner in owners.items():
            found, own = self.columns[part].encode(getattr(rows, part))
            features[part] = torch.from_numpy(found)
            out_of_range.absorb(own, owner)
        _check_family(models, self.families, out_of_range)
        for name in self._named("size", STATION_OF):
            has = [has_station(graph, name) for graph in graphs]
            out_of_range.absent[name] = np.flatnonzero(np.logical_not(has)).tolist()
        links = np.array(rows.links, dtype=np.int64).reshape(-1, 2).T.copy()
        ones = features["nodes"].new_ones(len(rows.nodes), 1)
        scales = {
            name: features["whole"].new_tensor(
                [g.scales.get(name, 1.0) for g in graphs]
            )
            for name in self.scaled
        }
        return Batch(
            features["whole"],
            torch.cat([features["nodes"], ones], dim=1),
            features["edges"],
            torch.from_numpy(links),
            torch.from_numpy(sizes),
            scales,
            out_of_range,
        )


Encoder = ParameterEncoder | GraphEncoder


def encoder_to_dict(encoder: Encoder) -> dict[str, Any]:
    """An encoder as JSON data."""
    data = dataclasses.asdict(encoder)
    data.pop("pilots", None)
    return data


def encoder_from_dict(data: Mapping[str, Any]) -> Encoder:
    """The encoder that ``encoder_to_dict`` described."""
    if "places" not in data:
        return ParameterEncoder(data["families"], Columns(**data["columns"]))
    columns = {part: Columns(**fields) for part, fields in data["columns"].items()}
    return GraphEncoder(**{**data, "columns": columns})


def _of_stations(graphs: Sequence[Graph], counts: Mapping[str, Array]) -> list[str]:
    """The outputs that only the models with a station of that name gave."""
    return [
        name
        for name, own in counts.items()
        if all(has_station(graphs[i], name) for i in np.flatnonzero(own))
    ]


def _graph_forms(name: str, values: Array) -> list[str]:
    if values.min() > 0 and name.endswith(("capacity", "servers")):
        return ["log", "reciprocal"]
    has_outliers = np.abs(values - values.mean()).max() > 8 * values.std()
    if has_outliers or (values.min() >= 0 and not (values % 1).any()):
        return ["log" if values.min() > 0 else "asinh"]
    return ["plain", "log"] if 0 < 3 * values.min() < values.max() else ["plain"]


def _rows(
    models: Sequence[Model], families: Sequence[str], labels: Collection[str]
) -> list[Row]:
    rows = flat_params(models, labels)
    if len(families) > 1:
        for model, row in zip(models, rows, strict=True):
            row[f"the model={family_of(model)}"] = 1.0
    return rows


def _check_family(
    models: Sequence[Model], families: Sequence[str], out_of_range: OutOfRange
) -> None:
    for i, model in enumerate(models):
        if not isinstance(model, Design) and (name := family_of(model)) not in families:
            out_of_range.add(
                i, f"it is a {name}, and training saw only {', '.join(families)}"
            )


def _parameter(column: str) -> str:
    return column.partition("=")[0].partition(HAS)[0]


def _within(name: str, outer: str) -> bool:
    return name == outer or name.startswith(f"{outer}.")
