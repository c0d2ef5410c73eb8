import errno
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import simpy

import desim
from desim.running import StoreWarning
from desim.running.store import files
from desim.running.store.keys import Key, Keys
from tests.running import first_release
from tests.running.models import Desk, Draw, Failing, assert_same, draws

SAVED = Path(__file__).parents[1] / "saved" / "store-1"

forks = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")


class Slow(Draw):
    def run(self, env, streams):
        time.sleep(0.004)
        return super().run(env, streams)


def study(folder, model, n, **options):
    sim = desim.Simulator(store=folder, **{"workers": 1, **options})
    return sim.sample(model, n, seed=1), sim.simulated


def in_background(*arguments, **options):
    context = multiprocessing.get_context("fork")
    process = context.Process(target=study, args=arguments, kwargs=options)
    process.start()
    return process


def test_only_the_missing_runs_are_made(tmp_path):
    models = [Desk(), Desk(servers=2)]
    sim = desim.Simulator(store=tmp_path / "new" / "folder")
    sim.sample(models[1], 5, seed=1, start=3)
    sim.sample(models[1], 15, seed=1, start=12)
    sim.sample(models[0], 2, seed=1)
    samples, simulated = study(sim.store, models, 20, workers=2)
    assert simulated == 40 - 5 - 8 - 2
    assert_same(samples, desim.Simulator().sample(models, 20, seed=1))
    again, simulated = study(sim.store, models, 20)
    assert simulated == 0
    assert_same(again, samples)


def test_compiled_runs_are_stored_apart_from_simpy_runs(tmp_path):
    model = desim.models.ActivityNetwork(means=[2, 3, 1], edges=[(0, 2), (1, 2)])
    first, _ = study(tmp_path, model, 50)
    again, simulated = study(tmp_path, [model, model], 50)
    assert simulated == 0
    assert again["makespan"].tolist() == [first["makespan"].tolist()] * 2
    assert study(tmp_path, model, 50, engine="simpy")[1] == 50


def test_pandas_opens_the_folder(tmp_path):
    model = desim.wrap(lambda seed, k: {"seed": seed, "=x": [k, np.nan]}, k=2)
    samples, _ = study(tmp_path, [model, model.replace(k=3)], 4)
    frame = pd.read_parquet(tmp_path).sort_values(["parameters", "replication"])
    assert [json.loads(text)["k"] for text in frame["parameters"]] == [2] * 4 + [3] * 4
    assert frame["seed"].tolist() == [1] * 8
    assert frame["seed_"].tolist() == samples["seed"].ravel().tolist()
    assert_same(study(tmp_path, samples.models, 4)[0], samples)


def test_a_changed_model_gets_no_stale_results(tmp_path, load):
    module = load("""
        import random
        SCALE, calls = 1, []
        def run():
            calls.append(1)
            return SCALE * random.random()
    """)
    model = desim.wrap(module.run)
    first, _ = study(tmp_path, model, 5)
    assert study(tmp_path, model, 5)[1] == 0  # the list that grew is no change
    module.SCALE = 2
    assert study(tmp_path, model, 5)[0]["value"] == pytest.approx(2 * first["value"])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_study_keeps_what_is_done(tmp_path, error):
    with pytest.raises((KeyboardInterrupt, desim.SimulationError)):
        study(tmp_path, Failing(at=(17,), error=error), 30)
    assert sorted(pd.read_parquet(tmp_path)["x"]) == sorted(draws(1, 17))


def test_failed_runs_are_tried_again(tmp_path):
    for expected in (10, 2):
        samples, simulated = study(tmp_path, Failing(at=(0, 4)), 10, on_error="record")
        assert simulated == expected
        assert [failure.replication for failure in samples.failures] == [0, 4]


@forks
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_study_resumes_and_repeats_no_stored_run(tmp_path, how):
    process = in_background(tmp_path, Slow(), 400, workers=2)
    while not list(tmp_path.glob("*.parquet")) and process.is_alive():
        time.sleep(0.01)
    os.kill(process.pid, how)
    process.join()
    stored = len(pd.read_parquet(tmp_path))
    samples, simulated = study(tmp_path, Slow(), 400, workers=2)
    assert 0 < stored == 400 - simulated
    assert samples["x"].tolist() == draws(1, 400)


@forks
def test_two_processes_share_a_store(tmp_path):
    both = [in_background(tmp_path, [Slow(), Slow(scale=k)], 40) for k in (2, 3)]
    for process in both:
        process.join()
        assert process.exitcode == 0
    samples, simulated = study(tmp_path, [Slow(scale=k) for k in (1.0, 2, 3)], 40)
    assert simulated == 0
    assert samples["x"] == pytest.approx(np.outer([1, 2, 3], draws(1, 40)))


def test_a_full_disk_loses_nothing_and_leaves_the_store_readable(tmp_path, monkeypatch):
    def half_written(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    study(tmp_path, Draw(), 5)
    with monkeypatch.context() as patch, pytest.warns(StoreWarning, match="No space"):
        patch.setattr(Path, "write_bytes", half_written)
        assert study(tmp_path, Draw(), 12)[0]["x"].tolist() == draws(1, 12)
    assert len(pd.read_parquet(tmp_path)) == 5
    assert not list(tmp_path.glob(".*"))
    assert study(tmp_path, Draw(), 12)[1] == 7


def test_a_damaged_file_never_gives_wrong_numbers(tmp_path):
    truth, _ = study(tmp_path / "whole", Desk(), 3)
    file = max((tmp_path / "whole").iterdir(), key=lambda path: path.stat().st_size)
    rng, data = np.random.default_rng(0), file.read_bytes()
    for trial in range(150):
        broken, at = bytearray(data), rng.integers(len(data))
        if trial % 3 == 0:
            del broken[at : at + rng.choice([1, 50, len(data)])]
        else:
            broken[at] ^= 1 << rng.integers(8)
        folder = tmp_path / str(trial)
        folder.mkdir()
        (folder / file.name).write_bytes(broken)
        with pytest.raises(files.Damaged):
            files.read_index(folder / file.name)  # which sees only damage to the footer
            files.read_runs(folder / file.name)
        if trial % 4 == 0:
            with warnings.catch_warnings(action="ignore", category=StoreWarning):
                samples, simulated = study(folder, Desk(), 3)
            assert_same(samples, truth)
            assert simulated == 3


def test_a_truncated_file_is_set_aside_and_foreign_ones_are_left(tmp_path):
    study(tmp_path, Draw(), 1)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:200])
    (tmp_path / "_notes.txt").write_text("mine")
    with pytest.warns(StoreWarning, match="damaged"):
        study(tmp_path, Draw(), 4)
    assert len(pd.read_parquet(tmp_path)) == 4
    assert (tmp_path / "_notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "about",
    [
        "[]",
        "[" * 5000,
        '{"format": "1"}',
        '{"format": 1, "outputs": [["x", "x"]], "segments": [["k", 0, 99]]}',
        '{"format": 1, "outputs": [["x", "x"]], "segments": [["k", -1, 1]]}',
        '{"format": 1, "outputs": [["x", "model"]], "segments": [["k", 0, 1]]}',
        '{"format": 1, "outputs": [["x", "absent"]], "segments": [["k", 0, 1]]}',
    ],
    ids=range(7),
)
def test_a_wrong_description_is_damage(tmp_path, about):
    study(tmp_path, Draw(), 1)
    (file,) = tmp_path.iterdir()
    pq.write_table(pq.read_table(file).replace_schema_metadata({"desim": about}), file)
    renamed = file.rename(tmp_path / files.file_name(file.read_bytes()))
    with pytest.raises(files.Damaged):
        files.read_runs(renamed)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT", 2)
        study(tmp_path, Draw(), 1)
    with pytest.raises(ValueError, match=r"format 2.*upgrade desim"):
        study(tmp_path, Draw(), 1)


class Known(desim.Model):
    k: int

    def run(self, env, streams):
        r = streams.replication
        return {"x": self.k + r / 4, "seed": np.nan if r else 1, "path": range(r)}


def test_a_store_of_format_1_gives_the_same_answers(tmp_path, monkeypatch):
    # A real key changes with the versions of Python and numpy, on purpose.
    monkeypatch.setattr(
        Keys, "of", lambda self, job, common: Key(f"known-{job.model.k}", "")
    )
    shutil.copytree(SAVED, tmp_path / "store")
    models = [Known(k=1), Known(k=2)]
    samples, simulated = study(tmp_path / "store", models, 4)
    assert simulated == 0
    assert samples["x"].tolist() == [[1, 1.25, 1.5, 1.75], [2, 2.25, 2.5, 2.75]]
    assert_same(samples, desim.Simulator().sample(models, 4))
    assert len(pd.read_parquet(SAVED)) == 8
    monkeypatch.setattr(
        Known, "run", lambda self, env, streams: {"x": streams.replication}
    )
    assert study(tmp_path / "store", models, 4)[0]["x"].tolist() == [[0, 1, 2, 3]] * 2


@pytest.fixture
def first_store(tmp_path, monkeypatch):
    """A store of release 0.1.0, and the versions that are in its keys."""
    if sys.version_info[:2] != (3, 11):
        pytest.skip("its keys are those of Python 3.11")
    monkeypatch.setattr(np, "__version__", "2.3.5")
    monkeypatch.setattr(simpy, "__version__", "4.1.2")
    return shutil.copytree(SAVED.with_name("store-0.1.0"), tmp_path / "store")


@pytest.mark.parametrize("model", first_release.STILL_RIGHT)
def test_the_first_release_s_runs_are_served(first_store, model):
    samples, simulated = study(first_store, model, 8)
    assert simulated == 2
    assert_same(samples, desim.Simulator().sample(model, 8, seed=1))


def test_the_first_release_s_runs_are_made_again_if_some_differ(first_store):
    """The three runs that the store would repeat happen to be the same as then."""
    samples, simulated = study(first_store, first_release.NOW_DIFFERENT, 6)
    assert simulated == 6
    assert_same(samples, desim.Simulator().sample(samples.models[0], 6, seed=1))


@pytest.mark.parametrize("model", first_release.NOW_REFUSED)
def test_stored_runs_with_a_fixed_seed_are_refused(first_store, model):
    with pytest.raises((ValueError, desim.SimulationError), match="seed"):
        study(first_store, model, 6)


def test_watching_for_seeds_changes_no_unseeded_generator(tmp_path):
    class Unseeded(desim.Model):
        def run(self, env, streams):
            return {"x": np.random.default_rng().random() + random.Random().random()}

    assert [study(tmp_path, Unseeded(), 5)[1] for _ in range(2)] == [5, 0]
