"""A whole script as a model: its constants are parameters, and its variables outputs."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from desim.core.dotted import merge_arguments
from desim.core.errors import warn
from desim.core.global_state import seeded_globals
from desim.core.introspection.values import private_copy
from desim.core.model import Model, call_text
from desim.core.streams import Streams, integer_seed
from desim.tracing.expressions import offer_variables
from desim.tracing.parameters.capacity_origins import MOST_CANDIDATES, CapacityOrigin
from desim.tracing.pilot import pilot_run
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.records.waits import thinned
from desim.tracing.silence import silenced
from desim.tracing.trace import MAX_EVENTS
from desim.tracing.warnings import NoEffectWarning
from desim.wrapping.effects import has_effect, values_to_try
from desim.wrapping.isolation.scratch_files import scratch_files
from desim.wrapping.outputs import numbers_in
from desim.wrapping.program import ScriptRun
from desim.wrapping.script_parameters import script_parameters
from desim.wrapping.seeds import reseeded
from desim.wrapping.syntax.number_sites import NewNumbers, NumberMarker, Site
from desim.wrapping.syntax.sources import source_files
from desim.wrapping.variables import ScriptVariables

if TYPE_CHECKING:
    import simpy


class Script(Model):
    """A script that runs afresh in each replication, without prints, charts or files."""

    def __init__(
        self,
        path: str,
        source: str,
        given: Mapping[str, Any],
        seed_argument: str | None = None,
        keep_seeds: bool = False,
        check_effects: bool = True,
        numbers: Mapping[Site, float] | None = None,
    ) -> None:
        parameters = script_parameters(tuple(source_files(path, source)), seed_argument)
        self.__dict__.update(
            _path=path,
            _source=source,
            _seed_argument=seed_argument,
            _keep_seeds=keep_seeds,
            _check_effects=check_effects,
            _numbers=dict(numbers or {}),
            _marker=None,
            _parameters=parameters,
            _given=private_copy(parameters.checked(given)),
        )

    @property
    def params(self) -> dict[str, Any]:
        """The script's constants and options, without its seed."""
        return dict(private_copy(self._parameters.defaults | self._given))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed."""
        given = self._parameters.checked(self._given | merge_arguments(changes, more))
        return self._with(_given=private_copy(given))

    def check_effects(self, changes: Mapping[str, Any]) -> None:
        """Refuse new numbers if runs show that none of them makes a difference.

        One that makes none beside others that do may only be switched off by them, as
        a threshold is by a policy, so it gets a warning.
        """
        if not self._check_effects:
            return
        parameters, model, idle = self._parameters, self.replace(changes), {}
        known = parameters.effective | (
            parameters.doubted if len(changes) > 1 else set()
        )
        for name in changes.keys() - known:
            others = values_to_try(changes[name], self.params.get(name))
            if not others or has_effect(model, name, changes[name], others):
                parameters.effective.add(name)
            else:
                idle[name] = [changes[name], *others]
        for name, values in sorted(idle.items()):
            message = (
                f"{name!r} has no effect on {model!r}: with the same seeds, the values "
                f"{values} give the same results. If it matters only in rare runs, "
                "pass check_effects=False to wrap"
            )
            if idle.keys() == changes.keys() - {"input", "argv"}:
                raise ValueError(message)
            parameters.doubted.add(name)
            warn(message, NoEffectWarning)

    def capacity_origins(self, station: str, capacity: float) -> list[CapacityOrigin]:
        """The places in the script from which a station may get its capacity."""
        known = self._parameters.origins
        if station not in known:
            known |= {station: {}} | self._find_origins(station) | known
        return [
            CapacityOrigin(
                functools.partial(Script._with_number, site=site),
                stations,
            )
            for site, stations in known[station].items()
        ]

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the script. It makes its own Environment, so ``env`` is unused."""
        seed, parameters = integer_seed(streams), self._parameters
        seeds = {name: (seed + i) % 2**31 for i, name in enumerate(parameters.seeds)}
        inputs = parameters.inputs(private_copy(self._given) | seeds)
        program = ScriptRun(
            self._path,
            inputs,
            guards_calls=parameters.guards_calls,
            at_site=self._marker or NewNumbers(self._numbers),
        )
        variables = ScriptVariables(program)
        seeding = seeded_globals if self._keep_seeds else reseeded
        with seeding(seed), silenced(), scratch_files(self._path), variables.watching():
            self._run_quietly(program)
        self._refuse_unused(program)
        offer_variables(variables.scope)
        found = numbers_in(variables.results(), {"__main__", *program.modules})
        found = variables.guesses.masked(found) | variables.printed.outputs()
        return {
            name: thinned(value) if np.ndim(value) else value
            for name, value in found.items()
            if name not in parameters.not_outputs
        }

    def run_as_written(self, arguments: Sequence[str] = ()) -> None:
        """Run the script with its own seeds, prints and files, and these arguments."""
        inputs = self._parameters.inputs(private_copy(self._given))
        inputs = inputs._replace(arguments=[*arguments, *inputs.arguments])
        at_site = NewNumbers(self._numbers)
        program = ScriptRun(self._path, inputs, interactive=True, at_site=at_site)
        program.run(self._source)
        self._refuse_unused(program)

    def _run_quietly(self, program: ScriptRun) -> None:
        errors = io.TextIOWrapper(io.BytesIO(), "utf-8", "replace")
        try:
            with contextlib.redirect_stderr(errors):
                program.run(self._source)
        except SystemExit as stop:
            errors.seek(0)
            said = [*errors.read().splitlines()[-1:], f"exit status {stop.code}"][0]
            raise ValueError(
                f"{Path(self._path).name} stopped ({said}). Pass an option as a "
                'parameter, like {"--days": 30}, and other arguments as {"argv": [30]}'
            ) from None

    def _refuse_unused(self, program: ScriptRun) -> None:
        given = self._parameters.inputs(self._given).constants
        for path in given.keys() & program.unused_files:
            raise ValueError(
                f"{next(iter(given[path]))!r} has no effect, since the run never "
                f"imported {path}"
            )

    def _find_origins(
        self, wanted: str
    ) -> dict[str, dict[Site, frozenset[str] | None]]:
        """Those of a station, and of the first others too, since it takes a whole run."""
        marked = self._with(_marker=(marker := NumberMarker()), _numbers={})
        try:
            records = pilot_run(marked, 0, RecordingOptions(log=False), MAX_EVENTS)
        except Exception:  # it takes only plain numbers
            return {}
        stations = {n: s for run in reversed(records) for n, s in run.stations.items()}
        found: dict[str, dict[Site, frozenset[str] | None]] = {}
        for name in {wanted, *list(stations)[:MOST_CANDIDATES]} & stations.keys():
            station = stations[name]
            if station.discipline == "pool":  # its size is a count of puts
                given = marker.values.items()
                sites = [s for s, values in given if set(values) == {station.capacity}]
                found[name] = dict.fromkeys(sites[:MOST_CANDIDATES])
            else:
                found[name] = dict(marker.origins(name, records))
        return found

    def _with_number(self, value: float, site: Site) -> Self:
        return self._with(_numbers=self._numbers | {site: value})

    def _with(self, **state: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__(), **state)
        return other

    def _may_reseed(self) -> bool:
        return True

    def _value(self) -> Any:
        value = self._source, (self._seed_argument, self._keep_seeds), self.params
        numbers = sorted((*site, number) for site, number in self._numbers.items())
        return (*value, numbers) if numbers else value

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this script has no constant {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._given, self._seed_argument, self._keep_seeds
        more = self._check_effects, self._numbers
        return type(self), (self._path, self._source, *options, *more)

    def __repr__(self) -> str:
        given = call_text("", self._given)[1:-1]
        return f"wrap({Path(self._path).name!r}{', ' if given else ''}{given})"
