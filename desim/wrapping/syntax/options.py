"""A script's command-line options as parameters, such as ``"--days"``."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from typing import Any

from desim.wrapping.syntax.constants import literal_value
from desim.wrapping.syntax.name_uses import dotted, last_part

_DECLARATIONS = {"add_argument", "add_option", "option"}  # argparse, optparse, click


def find_options(tree: ast.Module) -> Iterator[tuple[list[str], Any]]:
    """Each declared option's names, longest first, and its default, or else None.

    >>> list(find_options(ast.parse("p.add_argument('-d', '--days', default=7)")))
    [(['--days', '-d'], 7)]
    """
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and last_part(dotted(node.func)) in _DECLARATIONS:
            texts = [str(literal_value(argument)) for argument in node.args]
            names = sorted((t for t in texts if t[:1] == "-"), key=len, reverse=True)
            settings = {k.arg: literal_value(k.value) for k in node.keywords}
            action = str(settings.get("action"))
            is_flag = action in ("store_true", "store_false") or settings.get("is_flag")
            if names:
                yield names, False if is_flag else settings.get("default")


def command_line(options: Mapping[str, Any]) -> list[str]:
    """The arguments that set these options. True gives a flag, and False leaves it out.

    >>> command_line({"--days": 3, "--fast": True, "--slow": False, "--mix": [1, 2]})
    ['--days', '3', '--fast', '--mix', '1', '2']
    """
    arguments = []
    for name, value in options.items():
        if value is True:
            arguments.append(name)
        elif value is not False and value is not None:
            arguments += [name, *as_texts(value)]
    return arguments


def as_texts(value: Any) -> list[str]:
    """One value, or each of a list, as it would be typed."""
    return [str(v) for v in (value if isinstance(value, list | tuple) else [value])]
