"""The examples in the README and the manual run as written, and the manual builds."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, short_pilots, tmp_path, monkeypatch):
    script = tmp_path / "example.py"
    script.write_text(
        "\n".join(EXAMPLE.findall(page.read_text(encoding="utf-8"))), "utf-8"
    )
    monkeypatch.chdir(tmp_path)
    try:
        assert runpy.run_path(str(script), run_name="__main__")
    finally:
        plt.close("all")


def test_the_manual_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", str(tmp_path)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "Run replications" in (tmp_path / "api" / "desim" / "index.html").read_text(
        "utf-8"
    )
