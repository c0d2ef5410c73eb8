"""Settings and fixtures for the tests and the doctests."""

import gc
import importlib.machinery
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, so each keeps to one core. With all five set, a forked worker
# has no libraries to search for thread pools, which is most of its start.
for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMEXPR_NUM", "VECLIB_MAXIMUM"):
    os.environ.setdefault(f"{name}_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# These start first, so that no worker is left alone with a long one at the end.
LONGEST = ("standin", "test_docs.py", "metamodels", "cli", "test_tutorials.py")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
settings.load_profile("seeded")


class SkipOnTorch:
    """An importer that skips whatever needs torch, for environments without it."""

    def find_spec(self, name, path=None, target=None):
        if name in ("torch", "torch_geometric"):
            return importlib.machinery.ModuleSpec(name, self)
        return None

    def create_module(self, spec):
        pytest.skip("needs torch", allow_module_level=True)

    def exec_module(self, module):
        raise NotImplementedError


if os.environ.get("DESIM_TEST_WITHOUT_TORCH"):
    sys.meta_path.insert(0, SkipOnTorch())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Give each folder of tests to one worker, which makes its fixtures and kernels once."""

    def group(item):
        return item.nodeid.partition("::")[0].split("/")[:2][-1]

    if hasattr(config, "workerinput"):
        for item in items:
            item.add_marker(pytest.mark.xdist_group(group(item)))
        places = {name: place for place, name in enumerate(LONGEST)}
        items.sort(key=lambda item: places.get(group(item), len(places)))


def pytest_collection():
    """Imports make millions of objects and little garbage."""
    gc.disable()


def pytest_collection_finish():
    """Spare each later garbage collection, and each fork, a pass over all the imports."""
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


@pytest.fixture(scope="module", autouse=True)
def settled_heap():
    """The same for what a file of tests leaves behind, such as compiled kernels."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets; a test that needs it is skipped without it."""
    folder = Path(__file__).parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not here")
    return folder


@pytest.fixture
def short_pilots(monkeypatch):
    """For examples that need only run: trace new designs less precisely."""
    for bound in ("FEWEST_STEPS", "MOST_STEPS"):
        monkeypatch.setattr(f"desim.substitution.pilot.{bound}", 5_000)
