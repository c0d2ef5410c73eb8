"""A whole script as a model, with its constants as the parameters."""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib.util
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import CodeType
from typing import TYPE_CHECKING, Any, Self

from desim.core.dotted import changed_members, merge_arguments
from desim.core.errors import unknown_name
from desim.core.files import PathLike
from desim.core.global_state import seeded_globals
from desim.core.model import Model, call_text
from desim.core.streams import Streams, integer_seed
from desim.core.values import private_copy
from desim.tracing.silence import silenced
from desim.wrapping.parameters import OVERRIDES, find_constants, override
from desim.wrapping.seeds import reseeded

if TYPE_CHECKING:
    import simpy

# Applied to a script's code before each run. A substitution puts its swap here.
REWRITES: list[Callable[[CodeType], CodeType]] = []

_SEED_NAME = re.compile(r"(.*[._])?seed", re.IGNORECASE)


class Script(Model):
    """A script that runs afresh, and silently, in each replication.

    It has no outputs of its own; ``observe`` gives it its stations' statistics.
    """

    def __init__(
        self,
        path: str,
        source: str,
        given: Mapping[str, Any],
        seed_argument: str | None = None,
        keep_seeds: bool = False,
    ) -> None:
        literal, computed, changed = _constants(path, source)
        if seed_argument and seed_argument not in {*literal, *computed}:
            raise unknown_name("seed_argument", seed_argument, literal)
        seeds = [seed_argument] if seed_argument else _seed_names(literal)
        defaults = {n: v for n, v in literal.items() if n not in seeds}
        for name in given:
            if name in seeds:
                raise ValueError(
                    f"{name!r} is set for each replication, so it cannot be a "
                    "parameter; pass seed= to sample() or estimate() instead"
                )
            if name in changed:
                raise ValueError(
                    f"{Path(path).name} changes {name!r} after it first sets it, so "
                    "it cannot be a parameter; assign it only once"
                )
        plain = {n: v for n, v in given.items() if n in defaults or n in computed}
        nested = {n: v for n, v in given.items() if n not in plain}
        plain |= changed_members(defaults | plain, nested)
        self.__dict__.update(
            _path=path,
            _source=source,
            _seeding=(seed_argument, keep_seeds),
            _seeds=seeds,
            _keep_seeds=keep_seeds,
            _defaults=defaults,
            _given={name: private_copy(value) for name, value in plain.items()},
        )

    @property
    def params(self) -> dict[str, Any]:
        """The script's constants, without its seed."""
        return dict(private_copy(self._defaults | self._given))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some constants changed."""
        given = self._given | merge_arguments(changes, more)
        return type(self)(self._path, self._source, given, *self._seeding)

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the script. It makes its own Environment, so ``env`` is unused."""
        seed = integer_seed(streams)
        seeds = {name: (seed + i) % 2**31 for i, name in enumerate(self._seeds)}
        with (seeded_globals if self._keep_seeds else reseeded)(seed), silenced():
            run_script(self._path, self._source, private_copy(self._given) | seeds)
        return {}

    def run_as_written(self, arguments: Sequence[str] = ()) -> None:
        """Run the script with its own seeds and prints, and these arguments."""
        run_script(self._path, self._source, self._given, arguments)

    def _may_reseed(self) -> bool:
        return True

    def _value(self) -> Any:
        return self._source, self._seeding, self._defaults | self._given

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this script has no constant {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._source, self._given, *self._seeding)

    def __repr__(self) -> str:
        given = call_text("", self._given)[1:-1]
        return f"wrap({Path(self._path).name!r}{', ' if given else ''}{given})"


def read_script(path: PathLike) -> tuple[str, str]:
    """A script's full path and its text."""
    file = Path(path).resolve()
    if not file.is_file():
        raise FileNotFoundError(f"there is no script {path}")
    if file.suffix.lower() not in (".py", ".pyw", ""):
        hint = "; export it first" if file.suffix == ".ipynb" else ""
        raise ValueError(f"{path} is not a Python script{hint}")
    try:
        return str(file), importlib.util.decode_source(file.read_bytes())
    except (SyntaxError, UnicodeDecodeError):
        raise ValueError(f"cannot read {path} as text; save it as UTF-8") from None


def run_script(
    path: str, source: str, values: Mapping[str, Any], arguments: Sequence[str] = ()
) -> None:
    """Run a script as ``python`` would, with other values for some constants."""
    code = _compiled(path, source, frozenset(values))
    for rewrite in REWRITES:
        code = rewrite(code)
    space: dict[str, Any] = {"__name__": "__main__", "__file__": path}
    space |= {OVERRIDES: values}
    with _as_program(path, arguments):
        try:
            exec(code, space)
        except SystemExit as stop:
            if stop.code not in (None, 0):
                raise


@contextlib.contextmanager
def _as_program(path: str, arguments: Sequence[str]) -> Iterator[None]:
    folder, argv, known = Path(path).parent, sys.argv, set(sys.modules)
    sys.argv = [path, *arguments]
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.argv = argv
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
        # Modules beside the script hold state too, so each run imports them anew.
        for name in sys.modules.keys() - known:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__") or ""
            top = name.partition(".")[0]
            homes = (folder / f"{top}.py", folder / top)
            if top not in known and any(map(Path(file).is_relative_to, homes)):
                del sys.modules[name]


@functools.lru_cache(maxsize=16)
def _constants(path: str, source: str) -> tuple[dict[str, Any], set[str], set[str]]:
    return find_constants(ast.parse(source, path))


@functools.lru_cache(maxsize=64)
def _compiled(path: str, source: str, names: frozenset[str]) -> CodeType:
    tree = override(ast.parse(source, path), names)
    return compile(tree, path, "exec", dont_inherit=True)


def _seed_names(literal: Mapping[str, Any]) -> list[str]:
    return [n for n, v in literal.items() if _SEED_NAME.fullmatch(n) and type(v) is int]
