"""Every tutorial runs, at a small size, and draws something."""

import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))

each_tutorial = pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)


@each_tutorial
def test_it_is_a_notebook_that_opens_with_a_title(path):
    cells = jupytext.read(path, fmt="py:percent").cells
    assert cells[0].cell_type == "markdown"
    assert cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "code" for cell in cells) > 1


@each_tutorial
@pytest.mark.filterwarnings("ignore:.*non-interactive:UserWarning")
def test_it_runs_and_draws(path, short_pilots, tmp_path, monkeypatch):
    monkeypatch.setenv("DESIM_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    try:
        runpy.run_path(str(path), run_name="__main__")
        figures = [plt.figure(number) for number in plt.get_fignums()]
        for figure in figures:
            figure.draw_without_rendering()
        assert figures or any(tmp_path.iterdir())
    finally:
        plt.close("all")
