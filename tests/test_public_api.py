"""The public names and signatures are pinned. Run this module to record additions."""

import importlib
import inspect
import re
from pathlib import Path

import typer.main

from desim.cli.app import app

PINNED = Path(__file__).with_name("public_api.txt")
SUBPACKAGES = (
    "analysis",
    "inputs",
    "models",
    "optimize",
    "plots",
    "running",
    "tracing",
    "twin",
)
PACKAGES = ("desim", *(f"desim.{name}" for name in SUBPACKAGES), "surrogate")


def signature(function):
    try:
        found = inspect.signature(function)
    except ValueError:  # a warning or an exception
        return ""
    plain = []
    for p in found.parameters.values():
        if p.annotation == "Unpack[SearchOptions]":
            names = function.__globals__["SearchOptions"].__annotations__
            plain += [inspect.Parameter(n, p.KEYWORD_ONLY, default=...) for n in names]
        elif p.name != "self":
            plain.append(p.replace(annotation=p.empty))
    text = str(inspect.Signature(plain)).replace("Ellipsis", "...")
    return re.sub(r" at 0x\w+", "", text)


def members(kind, public):
    """Its members, less its arguments and what a public base already pins."""
    covered = {b for base in kind.__mro__[1:] if base in public for b in base.__mro__}
    names = set()
    for base in set(kind.__mro__) - covered:
        if base.__module__.startswith(("desim", "surrogate")):
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
    arguments = re.findall(r"(\w+)(?:=|,|\))", signature(kind))
    for name in sorted(names):
        member = getattr(kind, name, None)
        if inspect.isroutine(member) and not hasattr(member, "attrname"):
            yield from [name + signature(member)] if name[0] != "_" else []
        elif name[0] != "_" and name not in arguments:
            yield name


def public_api():
    modules = {package: importlib.import_module(package) for package in PACKAGES}
    public = [getattr(m, name) for m in modules.values() for name in m.__all__]
    for package, module in modules.items():
        for name in sorted(module.__all__):
            item = getattr(module, name)
            yield f"{package}.{name}{signature(item) if callable(item) else ''}"
            if inspect.isclass(item):
                yield from (
                    f"{package}.{name}.{member}" for member in members(item, public)
                )
    for name, command in typer.main.get_command(app).commands.items():
        yield f"$ desim {name} {' '.join(flag for p in command.params for flag in p.opts)}"


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_documented():
    modules = map(importlib.import_module, PACKAGES)
    assert not [
        n for m in modules for n in m.__all__ if not inspect.getdoc(getattr(m, n))
    ]


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()), encoding="utf-8")
