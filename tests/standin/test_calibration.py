"""The process's own clock makes up for errors in its rate."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest

import desim
from desim.substitution.passages import recording_of
from desim.substitution.pilot import pilot_runs
from surrogate.standin.fidelity.standalone import closed_loop_throughput, send_through
from surrogate.standin.generative import calibration
from surrogate.standin.generative.events import Events
from tests.standin.models import Bakery, means

TIME_SCALES = ("raw_time", "bottleneck")


def stays(process, design, entered):
    def start(context):
        return process.new_run(context, design)

    rng = np.random.default_rng(0)
    return send_through(start, entered, [{}] * len(entered), 1e9, rng)[0] - entered


@pytest.fixture(scope="module")
def fitted(bakery_process):
    return copy.copy(bakery_process._fitted)


def test_a_clock_twice_as_fast_halves_every_time(fitted):
    design = dataclasses.replace(fitted.design(None, None, None), speeds={})
    entered = np.cumsum(np.random.default_rng(1).exponential(2, 100))
    twice = dataclasses.replace(design, speeds={1: 2.0})
    assert stays(fitted, twice, entered / 2) == pytest.approx(
        stays(fitted, design, entered) / 2, rel=1e-3
    )


def test_a_full_part_is_brought_to_the_rate_of_its_bottleneck(fitted):
    design = dataclasses.replace(fitted.design(None, None, None), speeds={})

    def too_slow(context, design):
        slower = {name: 1.15 * getattr(design, name) for name in TIME_SCALES}
        return fitted.new_run(context, dataclasses.replace(design, **slower))

    def utilisation(design):
        count = round(4 * (1 + design.raw_time / design.bottleneck))
        rng = np.random.default_rng(5)
        rate = closed_loop_throughput(lambda c: too_slow(c, design), count, 8000, rng)
        return rate * design.bottleneck

    assert utilisation(design) < 0.93
    matched = calibration.match_capacity(too_slow, design)
    assert utilisation(matched) == pytest.approx(1, abs=0.035)


def test_a_pilot_corrects_the_mean_stay(fitted):
    design = dataclasses.replace(fitted.design(None, None, None), speeds={})
    slower = {name: 1.1 * getattr(design, name) for name in TIME_SCALES}
    wrong, model = dataclasses.replace(design, **slower), Bakery(gap=2.5)
    pilot = pilot_runs(model, desim.Part(Bakery.bake), None)
    entered = np.cumsum(np.random.default_rng(1).exponential(2.5, 8000))
    true = means(model, 6)["stay"]
    before, after = (
        abs(stays(fitted, each, entered).mean() / true - 1)
        for each in (wrong, calibration.match_stays(fitted.new_run, wrong, pilot))
    )
    assert before > 0.1 and after < before / 2


@pytest.mark.parametrize(("service", "expected"), [(1.0, True), (1.2, False)])
def test_a_part_that_is_slower_than_its_bottleneck_is_not_sped_up(service, expected):
    """3,000 come at once to a server, whose graph gives a service time of 1."""
    frame = pd.DataFrame({"entered": 0.0, "left": service * np.arange(1, 3001)})
    run = recording_of(desim.Passages.from_frame(frame)).runs[0]
    assert calibration.bottleneck_is_capacity([Events.of(run)], [(1, 1)]) is expected
