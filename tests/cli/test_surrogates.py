import base64
import json
import re

import numpy as np
import pandas as pd
import pytest

import desim
import surrogate
from desim.cli.app import main


@pytest.fixture(scope="module", autouse=True)
def fitted(folder):
    line = "-v tills=1:6 -v rate=8.0:20 --designs 60 -n 3 --epochs 5 --seed 0 --out"
    model = f"{folder}/shop.py:Shop"
    assert main(["fit", model, *line.split(), str(folder / "shop.desim")]) == 0


@pytest.fixture
def predict(command, tmp_path):
    def run(text, *more, saved="shop.desim"):
        (tmp_path / "designs.csv").write_text(text, encoding="utf-8")
        return command(f"predict {saved} --json", tmp_path / "designs.csv", *more)

    return run


@pytest.mark.parametrize(
    "text",
    [
        "name,tills,rate\na,2,10.5\nb,4,16\n",
        "\ufeffPlans\n\nname;Tills ;RATE\r\na;2;10,5\r\n;;\r\nb;4;16\r\n",
    ],
)
@pytest.mark.parametrize("more", [(), ("--model", "shop.py:Shop")])
def test_predict_answers_each_row_and_keeps_its_labels(predict, text, more):
    rows = predict(text, *more).data
    assert [row["name"] for row in rows] == ["a", "b"]
    assert [row["wait"] for row in rows] == pytest.approx([5.25, 4], rel=0.1)
    assert all(row["wait low"] < row["wait"] < row["wait high"] for row in rows)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("tills\n2\n", "no column for the parameter 'rate'"),
        ("tills,rate\n2,10\n3,lots\n", "'lots' in line 3"),
        ("tills,rate\n2,10\n3,\n", "'rate' has nothing in line 3"),
        ("tills,rate\n2,80%\n", "'80%' in line 2"),
        ("tills,rate\n", "no "),
    ],
)
def test_a_bad_table_is_refused(predict, text, said):
    done = predict(text)
    assert done.status == 2 and said in done.err


def test_a_choice_may_be_in_any_letter_case_but_must_be_known(predict, tmp_path):
    def desk(seed, load=0.5, rule="fifo"):
        return load + 10 * (rule == "lifo") + seed % 100 / 1000

    rules = desim.Choice(["fifo", "lifo"])
    space = desim.Space(desim.wrap(desk), load=desim.Real(0, 1), rule=rules)
    runs = desim.Simulator(1).sample(space.sample(40, seed=0), 2, seed=0, common=False)
    surrogate.fit(runs, epochs=5, seed=0).save(saved := tmp_path / "desk.desim")
    rows = predict("load,rule\n0.5,FIFO\n0.5,Lifo\n", saved=saved).data
    assert [row["value"] for row in rows] == pytest.approx([0.55, 10.55], abs=0.3)
    done = predict("load,rule\n0.5,fifo\n0.5,random\n", saved=saved)
    assert done.status == 2 and "line 3; write one of: fifo, lifo" in done.err


def test_a_row_that_the_model_refuses_is_named(predict):
    done = predict("tills,rate\n2,10\n0,10\n", "--model", "shop.py:Shop")
    assert done.status == 2 and "line 3: a shop needs a till" in done.err


def test_predict_takes_the_options_of_a_table(command, tmp_path):
    path = tmp_path / "designs.csv"
    path.write_text("name;tills;rate\nŁódź;2;10,500\n", encoding="cp1250")
    assert "--encoding 'cp1250'" in command("predict shop.desim", path).err
    line = "predict shop.desim --json --encoding cp1250"
    assert "--decimal ','" in command(line, path).err
    (row,) = command(line, "--decimal", ",", path).data
    assert (row["name"], row["rate"]) == ("Łódź", 10.5)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("text", ["tills,rate\n40,10", "tills,rate,Hours\n2,10,24"])
def test_a_design_outside_the_training_range_is_warned_of(predict, text):
    done = predict(text)
    assert done.status == 0 and done.err.startswith("warning: ")


def test_one_design_from_the_command_line_to_a_file(command, tmp_path):
    command("predict shop.desim -s tills=2 -s rate=12 --out", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["wait"][0] == pytest.approx(6, rel=0.1)
    assert command("predict shop.desim -s tills=2 -s rate=12 -s huors=1").status == 2
    assert command("predict shop.py -s tills=2").status == 2


def test_a_page_holds_the_saved_surrogates_answers(command, tmp_path):
    line = "page shop.desim --model shop.py:Shop -v tills=2:5 --out"
    assert command(line, tmp_path / "shop.html").status == 0
    page = (tmp_path / "shop.html").read_text("utf-8")
    table = json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', page)[1])["table"]
    means = np.frombuffer(base64.b64decode(table["bytes"]), "<f4").reshape(4, -1)[:, 0]
    assert means == pytest.approx(16 / np.arange(2, 6), rel=0.05)


def test_optimize_on_the_surrogate(command):
    line = "optimize shop.py:Shop -v tills=1:6 --surrogate shop.desim --seed 0 --json"
    found = command(line, "--minimize", "wait", "--cost", "4*tills").data
    assert found["params"] == {"tills": 2} and found["confirmed"]


def test_a_saved_policy_decides(predict, tmp_path):
    def loss(demand=0.5, order=0.5):
        return (order - demand) ** 2

    space = desim.Space(
        desim.wrap(loss), demand=desim.Real(0, 1), order=desim.Real(0, 1)
    )
    policy = surrogate.Policy.fit(
        "value", space, observed=["demand"], budget=300, seed=0
    )
    policy.save(tmp_path / "policy.desim")
    rows = predict("Demand\n0.3\n0.7\n", saved=tmp_path / "policy.desim").data
    assert [row["order"] for row in rows] == pytest.approx([0.3, 0.7], abs=0.1)


@pytest.mark.filterwarnings("default")
def test_one_failed_run_does_not_end_a_fit(command, tmp_path):
    (tmp_path / "flaky.py").write_text(
        "def line(seed, speed=1):\n    return 1 / (speed - 7) + seed % 5\n"
    )
    line = "-v speed=1:30 --designs 30 -n 1 --epochs 1 --seed 0 --workers 1 --out"
    done = command(f"fit {tmp_path}/flaky.py:line {line}", tmp_path / "line.desim")
    assert done.status == 0 and "ZeroDivisionError" in done.err
    assert surrogate.load(tmp_path / "line.desim").outputs == ["value"]
    ruled_out = f"fit {tmp_path}/flaky.py:line --where speed!=7 {line}"
    done = command(ruled_out, tmp_path / "line.desim")
    assert done.status == 0 and "ZeroDivisionError" not in done.err
