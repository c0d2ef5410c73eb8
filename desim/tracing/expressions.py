"""Outputs that the user writes as expressions on a model's variables."""

from __future__ import annotations

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from desim.core.introspection.user_code import names_in
from desim.core.outputs import as_outputs

Scope = Callable[[], dict[str, Any]]

_NOW = threading.local()


def checked_expressions(outputs: Any) -> dict[str, str]:
    """The expressions by name, or an error for the first that is no Python."""
    if not isinstance(outputs, Mapping):
        raise TypeError(
            f"outputs is {outputs!r}; pass names mapped to expressions, like "
            '{"made": "shipped + stock.level"}'
        )
    for name, text in outputs.items():
        if not isinstance(text, str):
            raise TypeError(f"output {name!r} is {text!r}; pass an expression as text")
        try:
            _compiled(text)
        except SyntaxError as error:
            raise ValueError(
                f"output {name!r} is {text!r}, which is no expression: {error.msg}"
            ) from None
    return {str(name): text for name, text in outputs.items()}


@contextlib.contextmanager
def offered_variables() -> Iterator[list[Scope]]:
    """Collect what the models that run in this block pass to ``offer_variables``."""
    outer, _NOW.offers = getattr(_NOW, "offers", ()), (*getattr(_NOW, "offers", ()), [])
    try:
        yield _NOW.offers[-1]
    finally:
        _NOW.offers = outer


@contextlib.contextmanager
def variables_withheld() -> Iterator[None]:
    """Keep the variables of the models in this block from those that observe it."""
    outer, _NOW.offers = getattr(_NOW, "offers", ()), ()
    try:
        yield
    finally:
        _NOW.offers = outer


def offer_variables(scope: Scope) -> None:
    """Let the expressions of the models that observe this run name these variables."""
    for offers in getattr(_NOW, "offers", ()):
        offers.append(scope)


def evaluate(
    expressions: Mapping[str, str], values: Mapping[str, Any], scopes: list[Scope]
) -> dict[str, Any]:
    """Each expression's outputs. It can name ``np``, dotted ``values`` and variables."""
    names = {"np": np} | _nested(values) | (scopes[-1]() if scopes else {})
    found: dict[str, Any] = {}
    for name, text in expressions.items():
        try:
            value = eval(_compiled(text), dict(names))
        except Exception as error:
            raise ValueError(
                f"output {name!r}, which is {text!r}, fails with "
                f"{type(error).__name__}: {error}"
            ) from error
        if (
            isinstance(value, list)
            and value
            and all(np.shape(v) == (1,) for v in value)
        ):
            value = np.ravel(value)  # as scipy's rvs(size=1) gives
        found |= as_outputs({name: value})
    return found


def of_variables(
    expressions: Mapping[str, str], outputs: Iterable[str], scopes: list[Scope]
) -> list[str]:
    """Those of the expressions' outputs that name a script's variables."""
    variables = scopes[-1]().keys() if scopes else ()
    using = tuple(
        f"{name}."
        for name, text in expressions.items()
        if any(word in variables for word in names_in(_compiled(text)).variables)
    )
    return [name for name in outputs if f"{name}.".startswith(using)]


@functools.lru_cache(maxsize=256)
def _compiled(text: str) -> types.CodeType:
    return compile(text.strip(), "<output>", "eval")


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted names as attributes, so that ``"desk.wait"`` is ``desk.wait``."""
    plain, groups = {}, dict[str, dict[str, Any]]()
    for name, value in values.items():
        head, dot, rest = name.partition(".")
        if dot:
            groups.setdefault(head, {})[rest] = value
        else:
            plain[name] = value
    return {k: types.SimpleNamespace(**_nested(v)) for k, v in groups.items()} | plain
