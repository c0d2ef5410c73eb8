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
    plain = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name != "self"
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(plain)))


def members(kind):
    for name, member in inspect.getmembers(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if not name.startswith("_") and owner.__module__.startswith(
            ("desim", "surrogate")
        ):
            yield name + (signature(member) if callable(member) else "")


def public_api():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in sorted(module.__all__):
            item = getattr(module, name)
            yield f"{package}.{name}{signature(item) if callable(item) else ''}"
            if inspect.isclass(item):
                yield from (f"{package}.{name}.{member}" for member in members(item))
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
