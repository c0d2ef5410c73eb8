"""Load the model that ``file.py:name`` names, and saved surrogates."""

from __future__ import annotations

import ast
import inspect
import sys
import textwrap
import types
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from desim.cli import failures
from desim.cli.options import MAX_EVENTS
from desim.core.errors import unknown_name

if TYPE_CHECKING:
    from desim.core.model import Model
    from desim.optimize.space.space import Space
    from desim.optimize.space.variables import Variable


def split_name(text: str) -> tuple[str, str | None]:
    """The file and the name in it, if any. A drive's colon is not the separator.

    >>> split_name("models/clinic.py:Clinic"), split_name("C:/clinic.py")
    (('models/clinic.py', 'Clinic'), ('C:/clinic.py', None))
    """
    file, _, name = text.rpartition(":")
    if file and all(part.isidentifier() for part in name.split(".")):
        return file, name
    return text, None


def load_model(
    text: str,
    params: Mapping[str, Any],
    *,
    seed_argument: str | None = None,
    stations: bool = False,
    warm_up: float = 0.0,
    max_events: int = MAX_EVENTS,
) -> Model:
    """The model that ``text`` names, observed if it is a script or if that is asked."""
    from desim import Model, observe, wrap

    file, name = split_name(text)
    failures.USER_FILES.add(str(Path(file).resolve()))
    target = file if name is None else load_object(file, name)
    if isinstance(target, type) and issubclass(target, Model):
        nested = {k: v for k, v in params.items() if "." in k}
        model = _made(target, {k: v for k, v in params.items() if k not in nested})
        model = _made(model.replace, nested) if nested else model
    elif isinstance(target, Model):
        model = _made(target.replace, params)
    elif name is None or (callable(target) and not isinstance(target, type)):
        model = wrap(target, params, seed_argument=seed_argument)
    else:
        raise TypeError(f"{text} is neither a desim.Model nor a function that runs one")
    if stations or warm_up or name is None or _returns_nothing(target):
        return observe(model, warm_up=warm_up, max_events=max_events)
    return model


def load_space(
    text: str,
    params: Mapping[str, Any],
    variables: Mapping[str, Variable],
    *,
    where: str | None = None,
    **how: Any,
) -> tuple[Space, dict[str, Any]]:
    """The space of a model's ``variables``, and the parameters that stay fixed."""
    from desim import Model, Space
    from desim.cli.parsing import formula

    if both := sorted(params.keys() & variables.keys()):
        raise ValueError(f"{both[0]!r} is both set and varied; choose one")
    # The variables get first values, since the model may have no defaults for them.
    first: dict[str, Any] = {}

    def note(**values: Any) -> Model:
        first.update(values)
        return Model()

    Space(note, variables).sample(1, seed=0)
    try:
        model = load_model(text, {**params, **first}, **how)
    except ValueError:  # it may refuse these values, which `where` would rule out
        model = load_model(text, params, **how)
    fixed = {name: item for name, item in model.params.items() if name not in variables}
    rule = formula(where, variables, fixed) if where else None
    return Space(model, variables, where=rule), fixed


def load_surrogate(path: Path) -> Any:
    """A saved surrogate or policy."""
    if not path.is_file():  # known long before torch has loaded
        raise FileNotFoundError(f"there is no file {path}")
    import surrogate

    return surrogate.load(path)


def load_object(file: str, name: str) -> Any:
    """Import a file, and return what has this dotted name in it."""
    import cloudpickle

    from desim.wrapping.syntax.sources import read_script

    path, source = read_script(file)
    failures.USER_FILES.add(path)
    module = types.ModuleType(f"desim_model_{Path(path).stem.replace('.', '_')}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    folder = root = Path(path).parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    module.__package__ = ".".join(folder.relative_to(root).parts)
    sys.path[:0] = map(str, dict.fromkeys([folder, root]))
    argv, sys.argv = sys.argv, [path]
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    finally:
        sys.argv = argv
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            known = [n for n, v in vars(found).items() if callable(v) and n[0] != "_"]
            raise unknown_name(f"name in {file}:", part, known)
        found = getattr(found, part)
    return found


def _made(make: Any, params: Mapping[str, Any]) -> Model:
    """A model's own refusal of a parameter is the user's mistake, not its failure."""
    try:
        model: Model = make(**params)
        return model
    except (ValueError, TypeError) as error:
        message = str(error)
    raise ValueError(message)


def _returns_nothing(target: Any) -> bool:
    if not inspect.isfunction(target) or target.__name__ == "<lambda>":
        return False
    try:
        nodes = ast.parse(textwrap.dedent(inspect.getsource(target))).body[0].body  # type: ignore[attr-defined]
    except (OSError, SyntaxError):
        return False
    for node in nodes:
        if isinstance(node, ast.Return) and node.value is not None:
            return False
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            nodes += ast.iter_child_nodes(node)
    return True
