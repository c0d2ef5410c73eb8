"""One extracted network for many designs of a model, whose parameters it follows."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.types import Array
from desim.extraction.checking.candidates import best_candidate, checked
from desim.extraction.designs import Changes, TracedDesign
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.building import Candidate
from desim.extraction.estimation.rounds import cut_rounds
from desim.extraction.estimation.scaling import FactorRule, factor_rules
from desim.extraction.estimation.stations import found_stations, servers_and_room
from desim.extraction.estimation.steps import Reading, StepActivity
from desim.extraction.estimation.walk import step_table
from desim.extraction.network import ExtractedNetwork
from desim.tracing.itineraries import (
    ENDED,
    ENTITY,
    INSIDE,
    REQUESTED,
    STATION,
    Itineraries,
)
from desim.tracing.records.waits import mean_of_known

Parameters = Mapping[str, float]
Runs = Sequence[list[Itineraries]]  # for each design


class ServerRule(NamedTuple):
    """A station's servers, as a straight line in one parameter."""

    parameter: str
    slope: float
    intercept: float

    def __call__(self, parameters: Parameters) -> int:
        value = self.slope * parameters.get(self.parameter, 0.0) + self.intercept
        return max(1, round(value))


class ParameterRules(NamedTuple):
    """What a model's parameters do to its network."""

    servers: Mapping[str, ServerRule]
    factors: Mapping[StepActivity, FactorRule]

    @classmethod
    def fit(cls, parameters: Sequence[Parameters], runs: Runs) -> ParameterRules:
        """Find them. Each parameter that varies must set a capacity, a time or a rate."""
        names = dict.fromkeys(name for row in parameters for name in row)
        columns = {n: np.array([row.get(n, 0.0) for row in parameters]) for n in names}
        columns = {name: values for name, values in columns.items() if np.ptp(values)}
        every = [run for own in runs for run in own]
        stations, servers, factors = found_stations(every), {}, {}
        for station in stations:
            counts = [servers_and_room(station, own)[0] for own in runs]
            if len(set(counts)) > 1:
                servers[station] = _server_rule(station, counts, columns)
        used = {rule.parameter for rule in servers.values()}
        if others := {n: values for n, values in columns.items() if n not in used}:
            design = np.repeat(np.arange(len(runs)), [len(own) for own in runs])
            table = cut_rounds(step_table(every, stations, Reading()))
            factors = factor_rules(table, design, others)
        for name in sorted(others.keys() - {r.parameter for r in factors.values()}):
            raise ExtractionError(
                f"{name!r} was not seen to set a capacity, a mean time or an arrival rate"
            )
        return cls(servers, factors)

    def __call__(self, parameters: Parameters) -> Changes:
        return Changes(
            {name: rule(parameters) for name, rule in self.servers.items()},
            {activity: rule(parameters) for activity, rule in self.factors.items()},
        )


@dataclasses.dataclass(frozen=True)
class NetworkFamily:
    """An estimated network, and how a design's parameters change it.

    Attributes:
        doubt: Why the network fails the check against its own runs, if it does.
    """

    candidate: Candidate
    rules: ParameterRules
    doubt: str

    @classmethod
    def fit(
        cls,
        rules: ParameterRules,
        parameters: Sequence[Parameters],
        runs: Runs,
        warm_up: float,
        seed: int,
    ) -> NetworkFamily:
        """Estimate it from independent runs, and check it against them."""
        designs = [
            TracedDesign(rules(row), own)
            for row, own in zip(parameters, runs, strict=True)
        ]
        candidate = best_candidate(designs, warm_up, seed)
        try:
            checked(candidate, designs, math.inf, seed)
        except ExtractionError as error:
            return cls(candidate, rules, error.cause)
        return cls(candidate, rules, "")

    def network(self, parameters: Parameters) -> ExtractedNetwork:
        """The network of one design."""
        return self.candidate.network(self.rules(parameters))


def _server_rule(
    station: str, servers: list[Any], columns: Mapping[str, Array]
) -> ServerRule:
    if all(isinstance(count, int) for count in servers):
        for name, values in columns.items():
            rule = ServerRule(name, *np.polyfit(values, servers, 1).tolist())
            if np.allclose(rule.slope * values + rule.intercept, servers):
                return rule
    raise ExtractionError(f"no one parameter gives the capacity of {station!r}")


def run_statistics(run: Itineraries, warm_up: float) -> dict[str, float]:
    """What an extracted network gives as outputs, for a run of the original."""
    entity = run.visits[:, ENTITY].astype(int)
    first, last = np.full((2, len(run.entities)), [[np.inf], [-np.inf]])
    np.minimum.at(first, entity, run.visits[:, REQUESTED])
    np.fmax.at(last, entity, run.visits[:, ENDED])
    is_counted = (run.entities[:, INSIDE] == 0) & (first >= warm_up) & (first < np.inf)
    stays = np.where(is_counted, last, np.nan) - first
    found = {"stay_of_finished": mean_of_known(stays)}
    for index, station in enumerate(run.stations):
        theirs = stays[entity[run.visits[:, STATION] == index]]
        found[f"{station.name}.stay_of_finished"] = mean_of_known(theirs)
    return run.outputs | found
