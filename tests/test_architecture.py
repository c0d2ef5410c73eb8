"""Imports point one way, and the light things stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

MAY_IMPORT = {
    "core": set(),
    "plots": {"analysis", "core"},
    "tables": {"core"},
    "inputs": {"core", "plots", "tables"},
    "compiled": {"inputs"},
    "wrapping": {"core", "tracing"},
    "tracing": {"core", "plots", "wrapping"},
    "substitution": {"core", "inputs", "running", "tables", "tracing", "wrapping"},
    "running": {"core"},
    "models": {"compiled", "core", "inputs"},
    "analysis": {"core", "inputs"},
    "optimize": {"core", "plots", "running"},
    "twin": {
        "analysis",
        "core",
        "inputs",
        "plots",
        "running",
        "substitution",
        "tables",
    },
}
LAZY_IN_CORE = {("model.py", "tracing"), ("graph.py", "plots")}


def imports(node):
    """The modules that a file imports when it runs, at the top or in a function."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    wrong = []
    for path in (ROOT / "desim" / package).rglob("*.py"):
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            top, inner, *_ = [*name.split("."), ""]
            allowed = inner in {package, "__version__", *MAY_IMPORT[package]}
            allowed |= package == "core" and (path.name, inner) in LAZY_IN_CORE
            if top in ("torch", "torch_geometric", "surrogate") or (
                top == "desim" and not allowed
            ):
                wrong.append(f"{path.name}: {name}")
    assert not wrong


def test_simulating_and_asking_for_help_load_nothing_heavy():
    program = """
import sys, desim
from desim.cli.app import main
main(["--help"])
desim.Simulator().estimate(desim.wrap(lambda seed: seed / 7), "value", n=3)
heavy = ("torch", "matplotlib", "pandas", "numba")
print("loaded:", [name for name in heavy if name in sys.modules])
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT
    )
    assert run.stdout.splitlines()[-1] == "loaded: []", run.stderr
