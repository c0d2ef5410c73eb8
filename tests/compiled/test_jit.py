import importlib
import sys

import numba
import pytest

FILES = {
    "jit_entry": """
from desim.compiled.jit import kernel
from jit_helper import value
@kernel(allocates=False)
def run():
    return value()
""",
    "jit_helper": """
from desim.compiled.jit import inlined
from jit_constants import TENS
@inlined
def value():
    return 10 * TENS + {ones}
""",
    "jit_constants": "TENS = {tens}",
}


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports the files anew, as a new process would. The entry point never changes."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "jit_entry.py").write_text(FILES["jit_entry"])

    def load(tens=1, ones=1):
        for name in ("jit_helper", "jit_constants"):
            text = FILES[name].format(tens=tens, ones=ones)
            (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        for name in FILES:
            sys.modules.pop(name, None)
        return importlib.import_module("jit_entry").run

    return load


def test_the_cache_follows_helpers_and_constants_in_other_files(fresh_kernel):
    assert fresh_kernel()() == 11
    assert fresh_kernel(ones=2)() == 12
    assert fresh_kernel(tens=3)() == 31
    again = fresh_kernel()
    assert again() == 11
    assert again.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_replaced(fresh_kernel, tmp_path, suffix):
    fresh_kernel()()
    (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert fresh_kernel()() == 11
    again = fresh_kernel()
    assert again() == 11
    assert again.stats.cache_hits


def test_damaged_machine_code_is_never_loaded(fresh_kernel, tmp_path):
    fresh_kernel()()
    (file,) = tmp_path.glob("__pycache__/*.nbc")
    content = file.read_bytes()
    file.write_bytes(content[:400] + bytes(500) + content[900:])
    again = fresh_kernel()
    assert again() == 11
    assert not again.stats.cache_hits


def test_kernels_compile_even_if_numba_is_told_not_to(fresh_kernel, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    run = fresh_kernel()
    assert run() == 11
    assert run.signatures
    assert numba.config.DISABLE_JIT
