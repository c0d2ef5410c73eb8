"""Imports point one way, packages keep to themselves, and the light things stay light."""

import ast
import collections
import subprocess
import sys
from pathlib import Path

import networkx as nx
import simpy

from desim import Model

ROOT = Path(__file__).parents[1]

# A package may import those before it. docs/architecture.md has the same order.
ORDER = {
    "desim": "core tables inputs compiled running models optimize analysis plots tracing "
    "wrapping extraction substitution twin cli",
    "surrogate": "storage migration nn gp encoding standin page metamodels inputs "
    "policies trust search learning loading",
}
LAYERS = [f"{top}.{name}" for top, names in ORDER.items() for name in names.split()]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def package_of(module):
    return ".".join(module.split(".")[:2])


TREES = {
    module_of(path): ast.parse(path.read_text(encoding="utf-8"))
    for top in ORDER
    for path in (ROOT / top).rglob("*.py")
    if path.parent.name != top or not path.name.startswith("__")
}


def imports(node, late=False):
    """The names that a file imports when it runs, and whether inside a function."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from ((alias.name, late) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((f"{node.module}.{alias.name}", late) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, late or isinstance(node, ast.FunctionDef))


def may_look_up(module, name):
    """The late imports of a later package: to plot, trace, learn a wait, and in commands."""
    return (
        name.startswith("desim.plots.")
        or (module, name) == ("desim.core.model", "desim.tracing.pilot.pilot_graph")
        or (module, name)
        == ("desim.twin.discovery.crowding", "surrogate.standin.waits.LearnedWait")
        or package_of(module) == "desim.cli"
    )


IMPORTS = [
    (module, name, late)
    for module, tree in TREES.items()
    for name, late in imports(tree)
]


def test_imports_point_one_way():
    assert {package_of(module) for module in TREES} == set(LAYERS)
    assert not [
        (module, name)
        for module, name, late in IMPORTS
        if package_of(name) in LAYERS[LAYERS.index(package_of(module)) + 1 :]
        and not (late and may_look_up(module, name))
    ]


def test_desim_never_imports_torch():
    assert not [
        (module, name)
        for module, name, _ in IMPORTS
        if module.startswith("desim.") and name.startswith("torch")
    ]


def test_no_import_however_late_closes_a_cycle():
    graph = nx.DiGraph()
    for module, name, _ in IMPORTS:
        graph.add_edge(module, name if name in TREES else name.rpartition(".")[0])
    assert [c for c in nx.strongly_connected_components(graph) if len(c) > 1] == []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The names of the methods and attributes that the classes of a file define."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for node in ast.walk(kind):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", getattr(node, "id", ""))
            elif isinstance(node, ast.keyword):
                yield node.arg or ""


def test_no_package_uses_the_private_members_of_another():
    """Model's hooks are exempt, and so is what SimPy and named tuples call private."""
    homes = collections.defaultdict(set)
    for module, tree in TREES.items():
        for name in filter(is_private, defined(tree)):
            homes[name].add(package_of(module))
    exempt = {*vars(Model), "_asdict", "_replace"}
    for path in Path(simpy.__file__).parent.rglob("*.py"):
        exempt.update(defined(ast.parse(path.read_text(encoding="utf-8"))))
    assert not [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in homes.keys() - exempt
        and ast.unparse(node.value) not in ("self", "cls", "super()")
        and package_of(module) not in homes[node.attr]
    ]
    assert not [name for _, name, _ in IMPORTS if is_private(name.split(".")[-1])]


def test_no_two_classes_share_a_name():
    names = collections.Counter(
        node.name
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not is_private(node.name)
    )
    assert [name for name, count in names.items() if count > 1] == []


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
