import json

import pytest

from desim.cli.app import main


@pytest.mark.filterwarnings("default::desim.DesimWarning")  # the command prints them
def test_the_demo_tells_its_story_in_json(short_pilots, tmp_path, capsys):
    assert main(["demo", "--quick", "--json", "--out", str(tmp_path / "demo.png")]) == 0
    out, err = capsys.readouterr()
    assert "has not seen such a model" not in err
    found = json.loads(out)
    original, swapped = found["swap"]
    assert swapped["low"] <= original["high"] and original["low"] <= swapped["high"]
    assert found["best"]["confirmed"]
    assert (tmp_path / "demo.png").stat().st_size > 10_000
