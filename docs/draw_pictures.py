"""Draw the manual's pictures, each from the examples on its own page."""

import contextlib
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from desim import plots

DOCS = Path(__file__).parent.resolve()
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)

# A picture's page, and how to draw it from the names that the page's examples leave.
PICTURES = {
    "shop": ("index", lambda names: names["model"].as_graph().draw()),
    "comparison": ("analysis", lambda names: plots.comparison(names["result"])),
    "schedule": ("fitting", lambda names: names["fit"].plot()),
    "trade-offs": ("trade-offs", lambda names: plots.frontier(names["front"])),
    "validation": ("trust", lambda names: names["check"].plot()),
}

if __name__ == "__main__":
    for name, (page, draw) in PICTURES.items():
        code = EXAMPLE.findall((DOCS / f"{page}.md").read_text(encoding="utf-8"))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("example.py").write_text("\n".join(code), encoding="utf-8")
            drawn = draw(runpy.run_path("example.py", run_name="__main__"))
        target = DOCS / "images" / f"{name}.png"
        drawn.figure.savefig(target, dpi=80, bbox_inches="tight")
        plt.close("all")
