"""``desim edit``."""

import json

import pytest

from desim.cli.app import main
from desim.cli.loading import load_model
from desim.models import QueueingNetwork, Station

LINE = QueueingNetwork(
    stations={"cut": Station(1), "front desk": Station(2), "sew": Station(3)},
    arrivals={"front desk": 10},
    routing={"front desk": "cut", "cut": "sew"},
    horizon=100,
)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "line.py").write_text(LINE.to_python(), encoding="utf-8")
    return str(tmp_path / "line.py")


def test_edits_are_made_in_order_measured_and_written(file, tmp_path, capsys):
    out = tmp_path / "new.py"
    edits = ["remove('front desk')", "insert(iron, Station(Constant(0.5)), after=sew)"]
    options = ["-s", "stations.sew.servers=2", "-o", "sojourn", "-n", "2", "--json"]
    assert main(["edit", file, *edits, *options, "--out", str(out)]) == 0
    [change] = json.loads(capsys.readouterr().out)["changes"]
    assert (change["before"], change["after"], change["change"]) == (6, 4.5, -1.5)
    assert load_model(f"{out}:model", {}).loads == pytest.approx(
        {
            "cut": 0.1,
            "sew": 0.15,
            "iron": 0.05,
        }
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("remove(cat)", "did you mean 'cut'"),
        ("remove(front desk)", "write a call"),
        ("drop(cut)", "unknown edit 'drop'"),
        ("reroute(sew, cut)", "no way out from"),
        ("insert(x, open('f'), after=cut)", "unknown part of a network 'open'"),
        ("insert(x, after=cut)", "'station'"),
    ],
)
def test_a_bad_edit_is_refused_and_nothing_is_written(
    file, tmp_path, capsys, text, message
):
    assert main(["edit", file, text, "--out", str(tmp_path / "new.py")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new.py").exists()
