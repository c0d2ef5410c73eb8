"""A surrogate's page in Chromium, against the surrogate in Python."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import desim
import surrogate
from benchmarks.cases.fronts import clinic
from benchmarks.harness import Figure, Skip, benchmark, cpu_timed
from tests.plots.browser import has_browser, printed, start_browser, visit

OUTPUTS = ["sojourn", "doctor.wait"]
VARIABLES = {
    "stations.doctor.servers": desim.Integer(2, 7),
    "arrivals.desk.mean": desim.Real(3, 5),
    "stations.doctor.service.mean": desim.Real(10, 18),
    "stations.nurse.servers": desim.Integer(2, 5),
    "stations.nurse.service.mean": desim.Real(5, 9),
    "stations.desk.servers": desim.Integer(1, 3),
    "stations.desk.service.mean": desim.Real(2, 3.5),
}


@benchmark("A surrogate's page against Python", timed=True, needs=["selenium"])
def numbers(quick: bool) -> Iterator[Figure]:
    """Surrogates of two outputs of a four-station clinic, from 1,000 runs over 2, 4 and
    7 parameters. Each page is set to 300 random settings in Chromium. The gap is the
    largest between a printed value or interval end and `estimate`'s, as a share of the
    half-width. A change is the script's work and the layout that follows.
    """
    if not has_browser():
        raise Skip("chromium or chromedriver is not installed")
    with tempfile.TemporaryDirectory() as folder, start_browser(folder) as browser:
        for count in (4,) if quick else (2, 4, 7):
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                yield from _measure(browser, Path(folder) / f"{count}.html", count)


def _measure(browser: Any, path: Path, count: int) -> Iterator[Figure]:
    space = desim.Space(clinic(2, 3, 4, 3), dict(list(VARIABLES.items())[:count]))
    runs = desim.Simulator(workers=1).sample(
        space.sample(250, seed=0), 4, seed=0, common=False
    )
    net = surrogate.fit(runs, outputs=OUTPUTS, structure="fixed", seed=0)
    seconds = cpu_timed(lambda: net.save_page(path))[1]
    browser.get(path.as_uri())
    names, listed = browser.execute_script(
        "return [data.controls.map((c) => c.name), 'table' in data]"
    )
    seen = visit(browser, 300, np.random.default_rng(1))
    answered = [each for each in seen if each["answers"]]
    models = net.models([dict(zip(names, s["values"], strict=True)) for s in answered])
    gap = 0.0
    for k, found in enumerate(net.estimate(models, OUTPUTS)):
        shown = np.array([printed(each["shown"][k]) for each in answered]).T
        gaps = np.abs(shown - [found.value, found.low, found.high]) / found.half_width
        gap = max(gap, gaps.max())
    how = "listed" if listed else "interpolated"
    settings = browser.execute_script(
        "return data.controls.map((c) => c.values.length)"
    )
    yield Figure(
        f"{count} parameters: the largest gap",
        f"{gap:.3f}, at {len(answered)} settings in range",
        "≤ 0.1",
        gap <= 0.1,
        f"{how}; saved in {seconds:.0f} s, {path.stat().st_size / 1e6:.1f} MB; sliders of "
        f"{', '.join(map(str, settings))} values",
    )
    times = [each["milliseconds"] for each in seen]
    yield Figure(
        f"{count} parameters: the time of a change",
        f"{np.median(times):.1f} ms, at most {max(times):.0f}",
        "< 100 ms",
        max(times) < 100,
    )
