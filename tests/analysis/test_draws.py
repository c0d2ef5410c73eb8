"""Estimates for a model that is equally likely to be any of a list."""

import numpy as np
import pytest
from scipy import stats

import desim
from desim import analysis

SIM = desim.Simulator(workers=1)


class Pace(desim.Model):
    pace: float = 0.0
    extra: float = 0.0

    def run(self, env, streams):
        return {"y": self.pace + self.extra + streams["y"].normal(0, 2)}


DRAWS = [Pace(pace=x) for x in stats.norm.ppf((np.arange(300) + 0.5) / 300)]


def test_the_interval_spans_the_draws_without_the_noise_of_the_runs():
    # With their noise, the draws' means would reach 1.645 * sqrt(2) = 2.33.
    found = analysis.estimate_over(DRAWS, "y", SIM, n=4, level=0.9, seed=0)
    assert 1.5 < found.half_width < 2.05 and abs(found.value) < 0.2


def test_what_the_draws_share_cancels_in_a_difference(tmp_path):
    now = DRAWS[::6]
    plans = {"now": now, "later": [each.replace(extra=0.2) for each in now]}
    result = analysis.compare(plans, "y", SIM, n=4, seed=0)
    gap = result.difference("later", "now")
    assert (gap.low, gap.high) == pytest.approx((0.2, 0.2))
    assert result.estimates.half_width.min() > 1.5
    result.save_page(tmp_path / "plans.html")
    assert "by simulation" in (tmp_path / "plans.html").read_text("utf-8")


def test_too_few_or_unequal_draws_are_refused():
    with pytest.raises(ValueError, match="at least 40"):
        analysis.estimate_over(DRAWS[:5], "y", SIM)
    with pytest.raises(ValueError, match="the same draws"):
        analysis.compare({"a": DRAWS, "b": DRAWS[:50]}, "y", SIM)
