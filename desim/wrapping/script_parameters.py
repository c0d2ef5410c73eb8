"""What can be set in a script: constants, options, arguments and typed answers."""

from __future__ import annotations

import ast
import collections
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from desim.core.dotted import changed_members
from desim.core.errors import unknown_name
from desim.wrapping.isolation.library_calls import uses_other_libraries
from desim.wrapping.program import Inputs
from desim.wrapping.syntax import name_uses
from desim.wrapping.syntax.constants import find_constants, local_constants
from desim.wrapping.syntax.name_uses import ANY_GLOBAL, ANY_NAME, last_part
from desim.wrapping.syntax.number_sites import Site
from desim.wrapping.syntax.options import as_texts, command_line, find_options
from desim.wrapping.syntax.sources import SourceFile
from desim.wrapping.syntax.unused_values import unused_values

ARGUMENTS, ANSWERS = "argv", "input"

_SEED_NAME = re.compile(r"(.*[._])?seed", re.IGNORECASE)
_ARGUMENT_READERS = {".argv", "argv", "typer", "fire", "docopt"}


class ScriptParameters:
    """The parameters of a script and its modules, found without running them.

    Attributes:
        defaults: The value of each constant and option that is offered.
        seeds: The constants that take the replication's seed.
        not_outputs: Dotted names that hold constants or timings, and not results.
        guards_calls: Whether it uses a library that may open files out of sight.
        effective, doubted: The parameters that runs have shown to have an effect, and
            those that a warning has said to have none.
        origins: For each station, the sites of its capacity and the stations of each.
    """

    def __init__(
        self, files: tuple[SourceFile, ...], seed_argument: str | None
    ) -> None:
        self._script = Path(files[0].path).name
        self.guards_calls = uses_other_libraries(files)
        self.effective, self.doubted = set[str](), set[str]()
        self.origins: dict[str, dict[Site, frozenset[str] | None]] = {}
        trees = [file.tree for file in files]
        reads = name_uses.live_reads(trees, unused := unused_values(trees))
        self._reads = dict(zip(files, reads, strict=True))
        self._all_reads = set[str]().union(*self._reads.values())
        self._places: dict[str, tuple[str, str]] = {}  # each name's file and variable
        self._refusals: dict[str, str] = {}
        attributes = [name for file in files for name in _attributes_written(file.tree)]
        literal: dict[str, Any] = {}
        for file in files:
            literal |= self._add_constants(file, attributes)
            literal |= self._add_locals(file, local_constants(file.tree, unused))
        if seed_argument and seed_argument not in self._places:
            raise unknown_name("seed_argument", seed_argument, literal)
        self.seeds = [seed_argument] if seed_argument else _seed_names(literal)
        for name in self.seeds:
            self._refusals[name] = (
                f"{name!r} is set for each replication, so it cannot be a parameter; "
                "pass seed= to sample() or estimate() instead"
            )
        options = [option for file in files for option in find_options(file.tree)]
        self._spellings = {name: names[0] for names, _ in options for name in names}
        self.defaults = {n: v for n, v in literal.items() if n not in self._refusals}
        self.defaults |= {names[0]: default for names, default in options}
        changing = set(map(last_part, attributes))
        self.not_outputs = set(self.seeds) | {
            name
            for name, value in literal.items()
            if (last_part(name).isupper() or not isinstance(value, list | dict))
            and not ("." in name and last_part(name) in changing)
        }
        imported = {
            last_part(name) for name in self.not_outputs if last_part(name).isupper()
        }
        for file in files:  # `from settings import *` copies them
            prefix = f"{file.module}." if file.module else ""
            self.not_outputs |= {
                prefix + name for name in imported if prefix + name not in self._places
            }
            self.not_outputs |= name_uses.wall_clock_names(file.tree)

    def checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """``given`` under the names of whole parameters, or an error for one of them."""
        plain, nested = {}, {}
        for name, value in given.items():
            for refused in (name, name.rpartition(".")[0]):
                if refused in self._refusals:
                    raise ValueError(self._refusals[refused])
            if name.startswith("-"):
                plain[self._option(name)] = value
            elif name in self._places or name in (ARGUMENTS, ANSWERS):
                plain[name] = value
            else:
                nested[name] = value
        return plain | changed_members(self.defaults | plain, nested)

    def inputs(self, values: Mapping[str, Any]) -> Inputs:
        """How a run gets the values of these parameters."""
        constants: dict[str, dict[str, Any]] = collections.defaultdict(dict)
        others = dict(values)
        for name in values.keys() & self._places.keys():
            path, variable = self._places[name]
            constants[path][variable] = others.pop(name)
        arguments, answers = (as_texts(others.pop(n, [])) for n in (ARGUMENTS, ANSWERS))
        return Inputs(dict(constants), arguments + command_line(others), answers)

    def _option(self, name: str) -> str:
        if name in self._spellings:
            return self._spellings[name]
        if self._spellings or self._all_reads.isdisjoint(_ARGUMENT_READERS):
            raise unknown_name("option", name, dict.fromkeys(self._spellings.values()))
        return name

    def _add_constants(self, file: SourceFile, attributes: list[str]) -> dict[str, Any]:
        found = find_constants(file.tree, main=not file.module)
        prefix, literal = f"{file.module}." if file.module else "", {}
        for variable in [*found.literal, *found.computed, *found.changed]:
            name = prefix + variable
            if name in self._places:  # a class of the script's hides a module's name
                continue
            self._places[name] = file.path, variable
            set_elsewhere = any(f".{name}".endswith(f".{a}") for a in attributes)
            if variable in found.changed or set_elsewhere:
                self._refusals[name] = (
                    f"{self._script} changes {name!r} after it first sets it, so it "
                    "cannot be a parameter; assign it only once"
                )
                continue
            if not self._is_read(file, variable):
                self._refusals[name] = (
                    f"{name!r} has no effect, since {self._script} never uses it, "
                    "except perhaps to show it; set what the model does use, or a "
                    "station's '<station>.capacity' or '<station>.time_factor'"
                )
            if variable in found.literal:
                literal[name] = found.literal[variable]
        return literal

    def _add_locals(self, file: SourceFile, found: dict[str, float]) -> dict[str, Any]:
        """Offer those of functions that may run. A seed is mixed with, and not set."""
        prefix, literal = f"{file.module}." if file.module else "", {}
        for variable, value in found.items():
            name, function = prefix + variable, variable.split(".")[-2]
            may_run = (
                function == "__init__" or {function, f".{function}"} & self._all_reads
            )
            if may_run and not (name in self._places or _SEED_NAME.fullmatch(name)):
                self._places[name], literal[name] = (file.path, variable), value
        return literal

    def _is_read(self, file: SourceFile, variable: str) -> bool:
        if not file.module and "." not in variable:
            return not self._reads[file].isdisjoint({variable, *ANY_GLOBAL})
        word = last_part(variable)
        return not self._all_reads.isdisjoint({word, f".{word}", *ANY_NAME})


@functools.lru_cache(maxsize=16)
def script_parameters(
    files: tuple[SourceFile, ...], seed_argument: str | None
) -> ScriptParameters:
    """The parameters of these files, which are found once for each version of them."""
    return ScriptParameters(files, seed_argument)


def _attributes_written(tree: ast.Module) -> list[str]:
    """Each ``owner.name`` that is assigned, with an owner's alias spelt out."""
    aliases = {
        node.asname: node.name
        for node in ast.walk(tree)
        if isinstance(node, ast.alias) and node.asname
    }
    targets = [
        name_uses.dotted(node).partition(".")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    ]
    return [f"{aliases.get(owner, owner)}.{rest}" for owner, _, rest in targets]


def _seed_names(literal: Mapping[str, Any]) -> list[str]:
    return [n for n, v in literal.items() if _SEED_NAME.fullmatch(n) and type(v) is int]
