import logging
import os
import sys
import types

import numpy as np
import pandas as pd
import pytest

import desim
from tests.wrapping.folders import SIM, WASH, once, write


def test_a_script_is_the_main_module(tmp_path):
    text = """
        from __future__ import annotations
        import dataclasses, pickle
        from typing import ClassVar
        @dataclasses.dataclass
        class Batch:
            made: ClassVar[int] = 0
            size: int = 3
        size = pickle.loads(pickle.dumps(Batch(7))).size
    """
    main = sys.modules["__main__"]
    assert once(desim.wrap(write(tmp_path, text)))["size"] == 7
    assert sys.modules["__main__"] is main


def test_modules_start_afresh_in_any_layout_and_the_callers_are_kept(
    tmp_path, monkeypatch
):
    text = """
        import logging, os, sys
        import numpy as np
        os.chdir(os.path.dirname(__file__))
        sys.path.append(os.path.abspath("../shared"))
        import book, far
        from lib import near
        for module in (book, far, near):
            module.runs.append(1)
        total = len(book.runs + far.runs + near.runs)
        logging.getLogger().addHandler(logging.NullHandler())
        np.random.seed = 10
    """
    fresh = "runs = []"
    path = write(tmp_path / "app", text, book=fresh, lib__near=fresh)
    write(tmp_path / "shared", "", far=fresh)
    callers = types.ModuleType("book")
    callers.__file__, callers.runs = str(tmp_path / "book.py"), [1] * 5
    monkeypatch.setitem(sys.modules, "book", callers)

    def state():
        return os.getcwd(), list(sys.path), list(logging.root.handlers), np.random.seed

    before = state()
    assert SIM.sample(desim.wrap(path), 3)["total"].tolist() == [3, 3, 3]
    assert state() == before and sys.modules["book"].runs == [1] * 5
    assert not {"far", "lib", "lib.near"} & sys.modules.keys()


def test_a_script_sees_the_files_it_writes_and_the_users_stay_as_they_were(tmp_path):
    text = """
        import glob, os, pathlib, shutil, sqlite3
        import numpy as np, pandas as pd
        os.chdir(os.path.dirname(__file__))
        shutil.rmtree("out")
        os.mkdir("out")
        pd.DataFrame({"x": [1, 2]}).to_csv("out/new.csv")
        np.savetxt("kept.txt", [7])
        with open("log.txt", "a") as file:
            file.write("2")
        pathlib.Path("draft.txt").write_text("5")
        os.replace("draft.txt", "final.txt")
        sqlite3.connect("runs.db").execute("create table runs (x)").connection.close()
        seen = [
            sum(pd.read_csv(name).x.sum() for name in glob.glob("out/*.csv")),
            np.loadtxt("kept.txt").item(),
            int(pathlib.Path("log.txt").read_text()),
            int(pathlib.Path("final.txt").read_text()),
            os.path.exists("draft.txt"),
        ]
    """
    path = write(tmp_path, text)
    (tmp_path / "out").mkdir()
    for name in ("out/old.csv", "kept.txt", "log.txt"):
        (tmp_path / name).write_text("1")

    def files():
        return {f: f.read_text() for f in tmp_path.rglob("*") if f.is_file()}

    before = files()
    assert SIM.sample(desim.wrap(path), 2)["seen"].tolist() == [[3, 7, 12, 5, 0]] * 2
    assert files() == before


def test_charts_are_skipped_and_the_work_among_them_is_done(tmp_path):
    text = """
        import matplotlib.pyplot as plt, pandas as pd
        import seaborn.not_installed as sns
        from matplotlib.ticker import MaxNLocator
        done = []
        figure, axes = plt.subplots(2, 2, figsize=(8, 8))
        for ax, size in zip(axes.flat, [1, 2, 3, 4]):
            done.append(size)
            counts, edges, bars = ax.hist(done)
            for bar in bars:
                ax.text(bar.get_x() + 0.5, 1, f"{bar.get_height():.1f}")
        pd.Series(done).plot.bar(ax=axes[0, 1]).set_title("Done")
        with plt.style.context("ggplot"):
            plt.savefig("chart.png")
        drawn = int(type(figure).__module__.startswith("matplotlib"))
    """
    found, hist = once(desim.wrap(write(tmp_path, text))), pd.Series.hist
    assert (found["done"], found["drawn"]) == ([1, 2, 3, 4], 0)
    assert hist.__module__.startswith("pandas")


def test_what_a_skipped_chart_makes_up_is_no_result(tmp_path):
    text = """
        import matplotlib.pyplot as plt, simpy
        simpy.Environment().run()
        sizes, bars, labelled = [], plt.bar([1, 2], [3, 4]), 0
        colours = plt.cm.viridis([0, 0.5, 1])
        for colour, size in zip(colours, [1, 2, 3]):
            sizes.append(size)
        top = int(plt.gca().get_ylim()[1])
        double = 2 * top
        for bar in bars:
            labelled += 1
        print("Bars:", len(bars))
        total = sum(sizes)
    """
    found = once(desim.wrap(write(tmp_path, text)))
    assert (found.pop("sizes"), found.pop("total"), found.pop("size")) == (
        [1, 2, 3],
        6,
        3,
    )
    assert found.keys() == {"top", "double", "labelled"}
    assert all(value != value for value in found.values())


def test_a_made_up_value_is_followed_through_a_return(tmp_path):
    charts = """
        import matplotlib.pyplot as plt
        def top():
            height = int(plt.gca().get_ylim()[1])
            return height + 1
        def draw():
            width = int(plt.gca().get_xlim()[1])
            plt.xlim(0, width)
            return 7
    """
    text = """
        import simpy, charts
        def twice():
            return 2 * charts.top()
        simpy.Environment().run()
        high = twice()
        higher = high + 1
        seven = charts.draw()
    """
    found = once(desim.wrap(write(tmp_path, text, charts=charts)))
    assert found.pop("seven") == 7 and found.keys() == {"high", "higher"}
    assert all(value != value for value in found.values())


def test_scenarios_that_a_skipped_chart_would_count_out_are_refused(tmp_path):
    text = """
        import seaborn as sns, simpy
        for servers, colour in enumerate(sns.color_palette("husl", 3)):
            simpy.Environment().run()
    """
    with pytest.raises(desim.SimulationError, match=r"line 3 .* each part or colour"):
        once(desim.wrap(write(tmp_path, text)))


@pytest.mark.filterwarnings(
    "ignore:.*use of fork:DeprecationWarning"
)  # the script's own
@pytest.mark.parametrize("pool", ["ThreadPool", "get_context('fork').Pool"])
def test_a_script_whose_workers_run_it_too_has_only_its_own_outputs(tmp_path, pool):
    text = f"""
from multiprocessing import get_context
from multiprocessing.pool import ThreadPool
{WASH}
with {pool}(1) as pool:
    waits = [wash(1), *pool.map(wash, [2])]
"""
    model = desim.wrap(write(tmp_path, text))
    with pytest.warns(desim.tracing.UnseenRunsWarning):
        found = once(model)
    assert found["waits"] == [3, 1] and "bay.wait" not in found
    with pytest.raises(desim.SimulationError, match="would not reach"):
        once(model.replace({"bay.time_factor": 2}))


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working folder, below one named dev. Its files must end as they began."""
    folder = tmp_path / "dev" / ".cache" / "project"
    (folder / "out").mkdir(parents=True)
    for name in ("out/old.csv", "a.csv", "a.csv.bz2"):
        (folder / name).write_text("x\n99\n")
    monkeypatch.chdir(folder)

    def content():
        return {f: f.is_file() and f.read_bytes() for f in folder.rglob("*")}

    before = content()
    yield lambda text: desim.wrap(write(tmp_path, f"{IMPORTS}\n{text}"))
    assert content() == before


IMPORTS = (
    "import os, pathlib, shutil, subprocess, sys, tempfile, threading, pandas as pd"
)
WRITE = "pd.DataFrame({'x': [1]}).to_csv"


@pytest.mark.parametrize(
    "text",
    [
        "shutil.rmtree('out'); os.makedirs('out/new'); x = len(os.listdir('out'))",
        "os.makedirs('b/c'); os.chdir('b'); os.rmdir('c'); x = len(os.listdir('../out'))",
        "os.rename('out', 'b'); x = len(os.listdir('b')) - os.path.exists('out')",
        "shutil.copytree('out', 'b'); os.remove('a.csv'); x = len(os.listdir('b'))",
        f"{WRITE}('a.csv.bz2'); x = pd.read_csv('a.csv.bz2').x[0]",
        f"t = threading.Thread(target={WRITE}, args=['a.csv']); t.start(); t.join()\n"
        "x = pd.read_csv('a.csv').x[0]",
        f"{WRITE}('a.csv'); import pyarrow.csv as c; x = c.read_csv('a.csv')['x'][0].as_py()",
        "import pyarrow as pa, pyarrow.csv as c\n"
        "c.write_csv(pa.table({'x': [1]}), 'a.csv'); x = pd.read_csv('a.csv').x[0]",
        "pd.DataFrame({'x': [1]}).to_parquet('a.csv'); x = pd.read_parquet('a.csv').x[0]",
        "import pyarrow as pa\nwith pa.OSFile('a.csv', 'wb') as f: f.write(b'1')\n"
        "x = int(pathlib.Path('a.csv').read_text())",
        f"with tempfile.TemporaryDirectory() as d:\n  {WRITE}(d + '/b')\n"
        "  shutil.move(d + '/b', 'a.csv')\nx = pd.read_csv('a.csv').x[0]",
    ],
)
def test_each_run_sees_only_its_own_changes_to_files_and_folders(project, text):
    assert SIM.sample(project(text), 2)["x"].tolist() == [1, 1]


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library")
@pytest.mark.parametrize(
    "path", ["'a.csv'", "'out/../a.csv'", "os.path.abspath('a.csv')"]
)
def test_compiled_code_reads_and_changes_a_copy(project, path):
    text = (
        f"import ctypes; c, path = ctypes.CDLL(None), os.fsencode({path})\n"
        "os.write(file := c.open(path, os.O_WRONLY | os.O_APPEND), b'1\\n')\n"
        "os.close(file); x = pd.read_csv('a.csv').x.sum()"
    )
    assert SIM.sample(project(text), 2)["x"].tolist() == [100, 100]


def test_files_beside_the_script_are_found_from_another_folder(project, tmp_path):
    (tmp_path / "reports").mkdir()
    for name in ("a.csv", "rates.csv"):
        (tmp_path / name).write_text("x\n5\n")
    text = (
        "x = pd.read_csv('rates.csv').x[0] + pd.read_csv('a.csv').x[0]\n"
        f"{WRITE}('reports/x.csv'); {WRITE}(os.path.abspath('reports/y.csv'))\n"
        "x += len(os.listdir('reports'))"
    )
    assert once(project(text))["x"] == 5 + 99 + 2
    assert not any((tmp_path / "reports").iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subprocess.run([sys.executable, '-V'])", "line 2 .* starts the program"),
        ("import io; io.FileIO('a.csv', 'w')", "line 2 .* changes 'a.csv'"),
        ("try: os.truncate('a.csv', 0)\nexcept Exception: x = 1", "changes 'a.csv'"),
        (
            "import multiprocessing as m; m.get_context('spawn').Process().start()",
            "line 2 .* starts a worker",
        ),
        (f"import io; {WRITE}('a.csv'); io.FileIO('a.csv')", "reads 'a.csv'"),
    ],
)
def test_what_would_reach_the_real_files_is_refused(project, text, message):
    with pytest.raises(desim.SimulationError, match=message):
        once(project(text))


def test_pauses_for_a_viewer_are_skipped(tmp_path):
    text = """
        import time, simpy.rt
        def clock():
            time.sleep(-1)  # an error, unless it is skipped
            yield env.timeout(5)
        env = simpy.rt.RealtimeEnvironment(factor=1e-12)  # too fast to keep up with
        env.run(env.process(clock()))
        end = env.now
    """
    assert once(desim.wrap(write(tmp_path, text)))["end"] == 5


def test_joblib_tasks_are_traced_unless_they_share_variables(tmp_path):
    text = f"""{WASH}
from joblib import Parallel, delayed
seen = []
def day(bays, log):
    log.append(1)
    return wash(bays) + len(log)
means = Parallel(n_jobs=2)(delayed(day)(bays, seen) for bays in (1, 2))
"""
    found = once(desim.wrap(write(tmp_path, text)))
    assert found["means"] == [4, 2] and found["run2.bay.wait"] == 1
    shared = write(tmp_path / "b", text.replace("log.append", "seen.append"))
    with pytest.raises(desim.SimulationError, match="task changes 'seen'"):
        once(desim.wrap(shared))


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_is_not_stopped_by_its_parents_limit_on_events(tmp_path):
    text = f"""{WASH}
import multiprocessing
with multiprocessing.get_context("fork").Pool(1) as pool:
    means = pool.map(wash, [1, 2])
"""
    model = desim.observe(desim.wrap(write(tmp_path, text)), max_events=3)
    assert once(model)["means"] == [3, 1]


def test_a_file_beside_the_script_hides_a_library_from_the_script_alone(tmp_path):
    import statistics

    main = "import statistics, helper\nboth = statistics.count() + helper.count()"
    own = "calls = []\ndef count():\n    calls.append(1)\n    return len(calls)"
    path = write(tmp_path, main, statistics=own, helper="from statistics import count")
    assert [once(desim.wrap(path))["both"] for _ in range(2)] == [3, 3]
    assert sys.modules["statistics"] is statistics
