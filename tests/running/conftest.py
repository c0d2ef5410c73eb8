import importlib.util
import itertools
import multiprocessing
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor

import pytest

import desim

_NUMBERS = itertools.count()


@pytest.fixture(scope="session")
def pool():
    """One long-lived worker that has none of this process's state."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(params=["workers", "executor"])
def elsewhere(request):
    """A simulator whose runs are made in other processes."""
    if request.param == "workers":
        return desim.Simulator(workers=2)
    return desim.Simulator(executor=request.getfixturevalue("pool"))


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Write a module of the user's and load it from its path."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(source, name=None):
        name = name or f"users_module_{next(_NUMBERS)}"
        path = tmp_path / f"{name}.py"
        path.write_text(textwrap.dedent(source))
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return module

    return load
