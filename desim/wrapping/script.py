"""A whole script as a model: its constants are parameters, and its variables outputs."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from desim.core.dotted import merge_arguments
from desim.core.global_state import seeded_globals
from desim.core.model import Model, call_text
from desim.core.streams import Streams, integer_seed
from desim.core.values import private_copy
from desim.tracing.expressions import offer_variables
from desim.tracing.silence import silenced
from desim.tracing.waits import thinned
from desim.wrapping.outputs import numbers_in
from desim.wrapping.program import ScriptRun
from desim.wrapping.scratch_files import scratch_files
from desim.wrapping.script_parameters import script_parameters
from desim.wrapping.seeds import reseeded
from desim.wrapping.sources import source_files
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
    ) -> None:
        parameters = script_parameters(tuple(source_files(path, source)), seed_argument)
        self.__dict__.update(
            _path=path,
            _source=source,
            _seed_argument=seed_argument,
            _keep_seeds=keep_seeds,
            _parameters=parameters,
            _given=private_copy(parameters.checked(given)),
        )

    @property
    def params(self) -> dict[str, Any]:
        """The script's constants and options, without its seed."""
        return dict(private_copy(self._parameters.defaults | self._given))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed."""
        return self._with(self._given | merge_arguments(changes, more))

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the script. It makes its own Environment, so ``env`` is unused."""
        seed, parameters = integer_seed(streams), self._parameters
        seeds = {name: (seed + i) % 2**31 for i, name in enumerate(parameters.seeds)}
        inputs = parameters.inputs(private_copy(self._given) | seeds)
        program = ScriptRun(self._path, inputs, guards_calls=parameters.guards_calls)
        variables = ScriptVariables(program)
        seeding = seeded_globals if self._keep_seeds else reseeded
        with seeding(seed), silenced(), scratch_files(self._path), variables.watching():
            self._run_quietly(program)
        self._refuse_unused(program)
        offer_variables(variables.scope)
        found = numbers_in(variables.results(), {"__main__", *program.modules})
        return {
            name: thinned(value) if np.ndim(value) else value
            for name, value in found.items()
            if name not in parameters.not_outputs
        }

    def run_as_written(self, arguments: Sequence[str] = ()) -> None:
        """Run the script with its own seeds, prints and files, and these arguments."""
        inputs = self._parameters.inputs(private_copy(self._given))
        inputs = inputs._replace(arguments=[*arguments, *inputs.arguments])
        program = ScriptRun(self._path, inputs, interactive=True)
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

    def _with(self, given: Mapping[str, Any]) -> Self:
        other = object.__new__(type(self))
        checked = private_copy(self._parameters.checked(given))
        vars(other).update(self.__getstate__(), _given=checked)
        return other

    def _may_reseed(self) -> bool:
        return True

    def _value(self) -> Any:
        return self._source, (self._seed_argument, self._keep_seeds), self.params

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this script has no constant {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._given, self._seed_argument, self._keep_seeds
        return type(self), (self._path, self._source, *options)

    def __repr__(self) -> str:
        given = call_text("", self._given)[1:-1]
        return f"wrap({Path(self._path).name!r}{', ' if given else ''}{given})"
