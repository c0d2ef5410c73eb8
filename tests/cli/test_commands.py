import json
import subprocess
import sys

import pandas as pd
import pytest

import desim
from desim.cli import parsing
from desim.cli.app import app
from tests.cli.conftest import SCRIPT


@pytest.mark.parametrize("name", [c.callback.__name__ for c in app.registered_commands])
def test_every_command_has_an_example(command, name):
    assert f"  desim {name}" in command(f"{name} --help").out


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from desim.cli.app import main; main(['--help']); "
        "sys.exit(len({'numpy', 'pandas', 'torch', 'simpy'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=False
    )
    assert done.returncode == 0 and b"trace" in done.stdout


def test_trace_of_a_script_as_json(command):
    found = command("trace wash.py --set CARS=4 --warm-up 4 --json").data
    assert found["stations"]["wash"]["mean_queue"] == 0.5
    assert found["edges"][0] == {"from": "source", "to": "wash", "flow": 4, "share": 1}


def test_trace_writes_a_page_a_picture_and_a_log(command, tmp_path):
    page, picture, log = (tmp_path / name for name in ("a.html", "a.png", "a.csv"))
    done = command("trace wash.py --report", page, "--graph", picture, "--log", log)
    assert "0.75" in done.out and "washing" not in done.out
    assert page.read_text().count("<svg") == 2
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(log)["started"].tolist() == [0, 2, 4]


def test_trace_of_a_function(command):
    found = command("trace shop.py:line -s stages=2 --json").data
    assert list(found["stations"]) == ["machines[0]", "machines[1]"]


def test_a_script_gets_its_own_arguments(command, tmp_path):
    text = "import sys\n" + SCRIPT.replace("CARS = 3", "CARS = int(sys.argv[2])")
    (tmp_path / "cars.py").write_text(text)
    found = command("trace --json", tmp_path / "cars.py", "--", "--cars", 2).data
    assert found["entities"] == 2


def test_infer_from_a_figure_to_a_workbook(command, tmp_path):
    line = "infer shop.py:Shop -v rate=10.0:20.0 --observed wait=14+-0.5 --budget 120"
    done = command(f"{line} --seed 0 --workers 1 --json --out", tmp_path / "rates.xlsx")
    (rate,) = done.data["parameters"]  # the mean wait is the rate
    assert (rate["low"], rate["high"]) == pytest.approx((13, 15.1), abs=0.4)
    assert pd.read_excel(tmp_path / "rates.xlsx")["rate"].mean() == pytest.approx(
        rate["mean"]
    )


def test_run_estimates_each_statistic(command, tmp_path):
    line = "run shop.py:Shop -s tills=2 -n 200 --seed 1 --level 0.999 --json --out"
    asked = {
        "wait": 8,
        "q0.75(wait)": 8.4,
        "P(wait<7.6)": 0.25,
        "var(wait)": 1.6**2 / 12,
    }
    done = command(line, tmp_path / "runs.csv", *(f"-o{text}" for text in asked))
    for text, truth in asked.items():
        estimate = done.data["estimates"][text]
        assert estimate["low"] < truth < estimate["high"]
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 200


def test_run_observes_a_function_that_returns_nothing(command):
    assert "machines[0].wait" in command("run shop.py:line -n 2").out


def test_run_says_when_many_are_left_waiting(command):
    assert "still waiting at 'wash'" in command("run wash.py -n 1 -s CARS=30").out


def test_optimize_with_a_cost_and_a_constraint(command):
    line = "optimize shop.py:Shop -v tills=1:8 --minimize wait --seed 0 --json --cost"
    assert command(line, "tills*hours/8").data["params"] == {"tills": 4}
    assert command(line, "tills", "-c", "wait <= 3").data["params"] == {"tills": 6}
    assert command(line, "tills", "--where", "tills < 3").data["params"] == {"tills": 2}


def test_optimize_takes_arithmetic_and_writes_a_page(command, tmp_path):
    line = "optimize shop.py:Shop -v tills=1:8 --cost tills --budget 100 --json"
    page = tmp_path / "best.html"
    done = command(line, "--minimize", "mean(wait) / 4 + 1", "--report", page)
    assert done.data["params"] == {"tills": 2}
    assert "the mean of wait / 4 + 1 plus the cost" in page.read_text("utf-8")


def test_pareto_gives_the_feasible_trade_offs(command, tmp_path):
    line = "pareto shop.py:Shop -v tills=1:5 --minimize wait --cost tills --budget 200"
    done = command(f"{line} --json", "-c", "wait <= 6", "--out", tmp_path / "front.csv")
    assert [row["tills"] for row in done.data["designs"]] == [3, 4, 5]
    assert (tmp_path / "front.csv").read_text().count("\n") == 4


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("trace absent.py", "no script absent.py"),
        ("trace wash.py --report nowhere/a.html", "no folder"),
        ("trace wash.py --report wash.py", ".html"),
        ("trace wash.py --max-events 5", "limit of 5 events"),
        ("trace wash.py --run 2", "ran 1"),
        ("run wash.py --max-events 5", "--max-events"),
        ("run shop.py:Shoop", "did you mean 'Shop'"),
        ("run shop.py:Shop --set till=2", "did you mean 'tills'"),
        ("run shop.py:Shop --set tills=0", "needs a till"),
        ("run shop.py:Shop --set tills", "--set doctors=3"),
        ("run shop.py:Shop -o wiat", "did you mean 'wait'"),
        ("run shop.py:Shop -n 0", "-n"),
        ("run shop.py:random", "neither"),
        ("run shop.py", "file.py:name"),
        ("runn", "No such command"),
        ("optimize shop.py:Shop -v tills=1:8", "--minimize"),
        ("optimize shop.py:Shop -v tills=many --minimize wait", "1:8"),
        ("optimize shop.py:Shop -v tills=1:8 --cost 2*till", "did you mean 'tills'"),
        ("optimize shop.py:Shop -v tills=1:8 --cost tills -c wait<3", "<= 30"),
        ("optimize shop.py:Shop -v tills=1:8 --minimize mean(wait)**2", "+ - * /"),
        ("pareto shop.py:Shop -v tills=1:8 --minimize wait", "two or three"),
        ("page shop.desim --out shop.pdf", ".html"),
        ("page shop.desim --out shop.html -v tills=1:3", "--model"),
        ("fit shop.py:Shop -v tills=1:8 -o wiat --out a.desim", "did you mean 'wait'"),
        ("predict absent.desim -s tills=1", "no file"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(command, line, said):
    done = command(line)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert said in done.err


@pytest.mark.parametrize("verb", ["trace", "run"])
@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('print("washing")', "int('x')", "ValueError"),
        ("CARS = 3", "CARS = = 3", "Syntax"),
    ],
)
def test_a_failing_script_shows_its_own_traceback(
    command, tmp_path, verb, old, new, error
):
    (tmp_path / "bad.py").write_text(SCRIPT.replace(old, new))
    done = command(verb, tmp_path / "bad.py")
    assert done.status == 1 and error in done.err and new in done.err
    assert desim.__path__[0] not in done.err and "typer" not in done.err


def test_a_failure_in_a_worker_shows_the_models_traceback(command):
    done = command("run shop.py:broken -n 2 --workers 2")
    assert done.status == 1 and "1 / 0" in done.err
    assert desim.__path__[0] not in done.err and "joblib" not in done.err


def test_a_script_without_resources_says_so(command, tmp_path):
    (tmp_path / "bare.py").write_text("import simpy; simpy.Environment().run(1)")
    assert "uses no Resource" in command("trace", tmp_path / "bare.py").out


def test_ranges():
    found = parsing.variables(["a=1:8", "b=-1:2.0", "c=fifo,lifo", "d=1,2.5"])
    kinds = [type(variable).__name__ for variable in found.values()]
    assert kinds == ["Integer", "Real", "Choice", "Choice"]


LATE_PRINTS = """
import atexit, os, simpy

atexit.register(print, "at exit")
os.write(1, b"from compiled code")

def car(env, wash):
    try:
        yield wash.request()
        yield env.timeout(9)
    finally:
        print("when it is collected")

env = simpy.Environment()
env.process(car(env, simpy.Resource(env)))
env.run(until=1)
"""


def test_json_stays_alone_when_a_model_prints_late(tmp_path):
    (tmp_path / "late.py").write_text(LATE_PRINTS)
    line = [sys.executable, "-m", "desim", "trace", tmp_path / "late.py", "--json"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["end"] == 1


def test_a_model_may_live_in_a_package(command, tmp_path):
    inner = tmp_path / "hospital" / "wards"
    inner.mkdir(parents=True)
    (inner.parent / "__init__.py").write_text("BEDS = 6")
    (inner / "__init__.py").write_text("DAYS = 7")
    (inner / "ward.py").write_text(
        "from hospital import BEDS\nfrom . import DAYS\nweek = lambda: BEDS * DAYS"
    )
    found = command("run -n 1 --json", f"{inner / 'ward.py'}:week").data
    assert found["estimates"]["value"]["value"] == 42


@pytest.mark.filterwarnings("default::desim.DesimWarning")
def test_run_warns_of_a_tail_too_long_for_a_variance(command, tmp_path):
    (tmp_path / "claims.py").write_text(
        "import random\n"
        "year = lambda: {'paid': random.lognormvariate(0, 3), 'fee': random.random()}"
    )
    line = "run -n 60 --seed 1 -o var(paid) -o var(fee)"
    done = command(line, f"{tmp_path / 'claims.py'}:year")
    assert "'paid' have a long tail" in done.err and "fee" not in done.err


def test_a_misspelt_output_stops_the_runs_early(command, tmp_path):
    file, marks = tmp_path / "counted.py", tmp_path / "marks"
    file.write_text(
        "def day(seed):\n"
        f"    with open({str(marks)!r}, 'a') as marks:\n"
        "        marks.write('x')\n"
        "    return {'wait': seed}\n"
    )
    done = command("run -n 20000 --workers 1 -o wiat", f"{file}:day")
    assert done.status == 2 and "did you mean 'wait'" in done.err
    assert len(marks.read_text()) < 10_000
