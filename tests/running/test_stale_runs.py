"""Edits that a key cannot show must not get stored runs, and checking must be cheap."""

import functools
import importlib
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import desim
from tests.running.models import draws


def scale():
    """Stands for a row on a database server: no key, file or variable shows it."""
    return float(os.listdir("scale")[0])


def set_scale(value):
    shutil.rmtree("scale", ignore_errors=True)
    os.makedirs(f"scale/{value}")


class Clinic(desim.Model):
    """Depends on a setting that only a repeat can show, and logs each run that it makes."""

    doctors: int = 1
    timed: bool = False

    def run(self, env, streams):
        with open("calls.txt", "a") as calls:
            calls.write("x")
        x = scale() * streams["x"].random() / self.doctors
        return {"x": x, "cost": 5} | (
            {"t": time.time_ns() % 10**9} if self.timed else {}
        )


class Rare(desim.Model):
    """Only replication 6 uses the file, and no check would repeat that one."""

    read: object

    def run(self, env, streams):
        return {"x": self.read() if streams.replication == 6 else streams["x"].random()}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    set_scale(1)


def study(models, n=20, sim=None, **options):
    """The output, the new runs, and the runs that were made only as checks."""
    sim = sim or desim.Simulator(**{"workers": 1, "store": "store", **options})
    Path("calls.txt").write_text("")
    before = sim.simulated
    x = sim.sample(models, n, seed=1)["x"]
    new = sim.simulated - before
    return x, new, len(Path("calls.txt").read_text()) - new


def test_an_edit_gets_new_runs_and_undoing_it_gets_the_old_ones():
    sim = desim.Simulator(workers=1, store="store")
    for factor, expected in [(1, 20), (1, 0), (2, 20), (2, 0), (1, 0)]:
        set_scale(factor)
        x, new, _ = study(Clinic(), sim=sim)
        assert x == pytest.approx(factor * np.array(draws(1, 20)))
        assert new == expected


def test_runs_from_before_and_after_an_edit_are_never_mixed():
    models = [Clinic(doctors=k) for k in range(1, 9)]
    for model in models:
        set_scale(1 if model.doctors < 3 else 2)
        study(model, 4)
    truth = np.outer(2 / np.arange(1, 9), draws(1, 4))
    assert study(models, 4)[0] == pytest.approx(truth)
    assert study(models, 4)[1] == 0


@pytest.mark.parametrize(("n", "most"), [(1, 1), (20, 3), (1000, 10)])
def test_checking_costs_three_runs_or_one_in_a_hundred(n, most):
    study(Clinic(), n)
    _, new, checks = study(Clinic(), n)
    assert new == 0 < checks <= most


def test_a_resumed_search_is_checked_once_and_not_in_each_of_its_calls():
    def search():
        Path("calls.txt").write_text("")
        sim = desim.Simulator(workers=1, store="store")
        space = desim.Space(Clinic, doctors=desim.Integer(1, 8))
        best = desim.minimize("x", space, sim, budget=120, seed=1)
        return best.params, sim.simulated, len(Path("calls.txt").read_text())

    first, again = search(), search()
    assert again[1] == 0 < again[2] <= 3
    assert first[0] == again[0]


def test_a_timing_among_the_outputs_does_not_lose_the_store():
    study(Clinic(timed=True))
    assert study(Clinic(timed=True))[1:] == (0, 3)
    set_scale(2)
    assert study(Clinic(timed=True))[1] == 20


@pytest.mark.parametrize("workers", [1, 2])
def test_a_file_that_one_run_reads_counts_wherever_the_project_is(workers, monkeypatch):
    model = Rare(read=lambda: float(Path("surge.txt").read_text()))
    Path("surge.txt").write_text("2")
    assert study(model, workers=workers)[0][6] == 2
    monkeypatch.chdir(shutil.copytree(".", "../copy"))
    assert study(model)[1] == 0
    Path("surge.txt").write_text("5")
    assert study(model)[0][6] == 5
    Path("surge.txt").unlink()
    with pytest.raises(desim.SimulationError, match="surge"):
        study(model)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_variable_that_one_run_reads_counts_and_is_not_stored(workers, monkeypatch):
    model = Rare(read=lambda: len(os.getenv("SURGE", "")))
    for value, new in [("", 20), ("hunter2", 20), ("hunter2", 0), ("", 0)]:
        monkeypatch.setenv("SURGE", value)
        if not value:
            monkeypatch.delenv("SURGE")
        x, made, _ = study(model, workers=workers)
        assert (x[6], made) == (len(value), new)
    stored = b"".join(path.read_bytes() for path in Path("store").iterdir())
    assert b"SURGE" in stored and b"hunter2" not in stored


def test_a_variable_that_a_library_reads_for_itself_does_not_count(monkeypatch):
    model = Rare(read=lambda: bool(shutil.get_terminal_size()))
    for columns, new in [("80", 20), ("100", 0)]:
        monkeypatch.setenv("COLUMNS", columns)
        assert study(model)[1] == new


def test_a_variable_that_only_the_workers_have_is_compared_there(pool):
    model = desim.wrap(lambda: float(os.environ["SURGE"]) + np.random.random())
    for value, new in [(1, 5), (1, 0), (2, 5)]:
        pool.submit(exec, f"import os; os.environ['SURGE'] = '{value}'").result()
        sim = desim.Simulator(executor=pool, store="store")
        assert set(sim.sample(model, 5, seed=1)["value"] // 1) == {value}
        assert sim.simulated == new


def test_a_file_that_compiled_code_reads_counts_and_one_that_it_writes_does_not():
    def read():
        pd.DataFrame({"now": [time.time_ns()]}).to_parquet("log.parquet")
        return pd.read_parquet("surge.parquet")["size"][0]

    for size, new in [(2, 20), (2, 0), (5, 20)]:
        pd.DataFrame({"size": [size]}).to_parquet("surge.parquet")
        x, made, _ = study(Rare(read=read))
        assert (x[6], made) == (size, new)


def test_a_module_that_one_run_imports_counts_without_its_comments(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    model = Rare(read=lambda: __import__("surge").SIZE)
    for text, size, new in [
        ("SIZE = 2", 2, 20),
        ("SIZE = 2 # a", 2, 0),
        ("SIZE = 5", 5, 20),
    ]:
        Path("surge.py").write_text(text)
        x, made, _ = study(model)
        sys.modules.pop("surge", None)
        assert (x[6], made) == (size, new)


def test_a_file_that_the_model_had_kept_in_memory_counts_by_its_date():
    @functools.cache
    def sizes():
        return Path("sizes.txt").read_text().split()

    def run(seed):
        return {"x": float(sizes()[int(seed == rare)]) + seed}

    rare = desim.Simulator().sample(desim.wrap(lambda seed: seed), 7, seed=1)["value"][
        6
    ]
    for text in ("0 2", "0 5"):
        Path("sizes.txt").write_text(text)
        os.utime("sizes.txt", (time.time(),) * 2)
        sizes.cache_clear()
        if text == "0 2":
            sizes()
        assert study(desim.wrap(run))[0][6] == rare + int(text[-1])


def test_a_default_that_pydantic_keeps_counts(load):
    pytest.importorskip("pydantic")
    source = """
        import pydantic, random
        class Rota(pydantic.BaseModel):
            staff: int = 2
        def run():
            return {"x": Rota().staff + random.random()}
    """
    for staff in "25":
        module = load(source.replace("2", staff), "rota")
        assert set(study(desim.wrap(module.run))[0] // 1) == {int(staff)}


def test_a_default_that_only_one_run_uses_counts(load):
    pytest.importorskip("pydantic")
    source = """
        import pydantic
        class Rota(pydantic.BaseModel):
            staff: list = pydantic.Field(default_factory=lambda: [2])
        def read():
            return Rota().staff[0]
    """
    for staff, new in [("2", 20), ("2", 0), ("5", 20)]:
        x, made, _ = study(Rare(read=load(source.replace("2", staff), "rota").read))
        assert (x[6], made) == (int(staff), new)


def test_a_loaded_module_that_one_run_finds_by_name_counts(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    model = Rare(read=lambda: importlib.import_module("surge").SIZE)
    for size, new in [(2, 20), (2, 0), (5, 20)]:
        Path("surge.py").write_text(f"SIZE = {size}")
        importlib.import_module("surge")
        x, made, _ = study(model)
        del sys.modules["surge"]
        assert (x[6], made) == (size, new)


def test_a_file_that_is_opened_unreported_counts_by_its_name():
    model = Rare(read=lambda: os.stat("surge.h5").st_size)
    for size, new in [(2, 20), (2, 0), (5, 20)]:
        Path("surge.h5").write_bytes(b"x" * size)
        x, made, _ = study(model)
        assert (x[6], made) == (size, new)


def test_a_script_counts_with_the_modules_that_it_imports(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("bank.py").write_text(
        "import random, simpy, rates\n"
        "env = simpy.Environment()\n"
        "till = simpy.Resource(env)\n"
        "till.request()\n"
        "env.run(until=1)\n"
    )
    for rate, new in [(1, 3), (1, 0), (20, 3)]:
        Path("rates.py").write_text(f"RATE = {rate}")
        sim = desim.Simulator(workers=1, store="store")
        sim.sample(desim.wrap("bank.py"), 3, seed=1)
        assert sim.simulated == new
