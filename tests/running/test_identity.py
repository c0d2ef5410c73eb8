import json
import math
import shutil
import sqlite3
import sys
import time
import warnings
from contextlib import closing
from pathlib import Path

import pytest

import desim
from desim.running import identity
from desim.running.identity import Probe, changed, probe
from tests.running.models import Desk, Draw, Failing


class Rota(desim.Model):
    """Uses only the first line of its file, and writes two files of its own."""

    def run(self, env, streams):
        staff = int(Path("rota.txt").read_text().split()[0])
        Path("scratch.txt").write_text(str(time.time_ns()))
        with open("log.txt", "a") as log:
            log.write(Path("scratch.txt").read_text())
        warnings.warn("short of staff", stacklevel=1)
        return {"x": staff * streams["x"].random()}


def test_a_probe_survives_json_and_the_same_model_passes():
    def odd():
        return {"none": math.nan, "all": math.inf, "path": [math.nan, -1, 2]}

    for model in (Desk(), desim.wrap(odd)):
        made = probe(model, seed=3, replication=2)
        loaded = Probe.from_dict(
            json.loads(json.dumps(made.to_dict(), allow_nan=False))
        )
        assert loaded == made
        assert changed(model, loaded) is None


def test_the_phrase_names_what_differs():
    made = probe(Draw(), seed=1, replication=3)
    x = desim.Streams(1, 3)["x"].random()
    expected = f"its output 'x' is {2 * x:.9g} in a run that gave {x:.9g}"
    phrase = changed(Draw(scale=2), made)
    assert phrase.startswith(expected)
    assert "set of strings" in phrase and "PYTHONHASHSEED" in phrase
    assert "no longer has the output 'x'" in changed(Desk(), made)
    assert "no patients" in changed(Failing(), made)
    rising, falling = (desim.wrap(lambda p: {"q": p}, p=p) for p in ([1, 2], [2, 1]))
    assert "'q'" in changed(rising, probe(falling, seed=1))


def test_rounding_a_new_output_and_a_timing_are_no_change(monkeypatch):
    monkeypatch.setattr(identity, "CLOCK_DELAY", 0.001)

    def timed(seed, scale=1.0, more=False):
        outputs = {"x": scale * seed, "seconds": time.perf_counter_ns() % 10**9}
        return outputs | ({"y": 1} if more else {})

    made = probe(desim.wrap(timed), seed=1)
    assert changed(desim.wrap(timed, scale=1 + 1e-14, more=True), made) is None
    assert "'x'" in changed(desim.wrap(timed, scale=1.000001), made)


def test_a_data_file_counts_by_its_content_in_any_folder(tmp_path, monkeypatch):
    (tmp_path / "a").mkdir()
    monkeypatch.chdir(tmp_path / "a")
    Path("rota.txt").write_bytes(b"3\n4\n")
    made = probe(Rota(), seed=1)
    assert [name for name, _ in made.files] == ["rota.txt"]
    monkeypatch.chdir(shutil.copytree(tmp_path / "a", tmp_path / "b"))
    Path("rota.txt").write_bytes(b"3\r\n4\r\n")
    assert changed(Rota(), made) is None
    Path("rota.txt").write_bytes(b"3\n5\n")
    assert changed(Rota(), made) == "the file 'rota.txt' has been edited"


def test_a_database_counts_unless_the_run_writes_to_it(tmp_path):
    def execute(statement):
        with closing(sqlite3.connect(tmp_path / "ward.db")) as database, database:
            return len(database.execute(statement).fetchall())

    execute("create table beds (n)")
    reading = desim.wrap(execute, statement="select * from beds where n > 5")
    writing = desim.wrap(execute, statement="insert into beds values (1)")
    made = probe(reading, seed=1)
    assert changed(writing, probe(writing, seed=1)) is None
    assert "ward.db" in changed(reading, made)


@pytest.mark.parametrize("bytecode", [False, True])
def test_an_imported_module_counts_without_comments(tmp_path, monkeypatch, bytecode):
    def run():
        sys.modules.pop("tariffs", None)
        return __import__("tariffs").DAY

    monkeypatch.setattr(sys, "dont_write_bytecode", not bytecode)
    monkeypatch.syspath_prepend(tmp_path)
    module, model = tmp_path / "tariffs.py", desim.wrap(run)
    module.write_text("DAY, NIGHT = 1, 2")
    run()
    made = probe(model, seed=1)
    module.write_text('"""Prices."""\n# by the hour\nDAY, NIGHT = (1,\n 2)')
    assert changed(model, made) is None
    module.write_text("DAY, NIGHT = 1, 30")
    assert "tariffs.py" in changed(model, made)
    del sys.modules["tariffs"]
