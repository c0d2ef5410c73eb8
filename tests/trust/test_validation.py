import matplotlib.pyplot as plt
import numpy as np
import pytest

import desim
import surrogate
from tests.trust.models import SPACE, Desk

MODELS = SPACE.sample(30, seed=4)


class Changed(desim.Simulator):
    """A world that has moved on since the surrogate was trained."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def sample(self, models, n, **options):
        cost = super().sample(models, n, **options)["cost"]
        return desim.Samples(models, {"cost": self.change(cost)})


def test_a_sound_surrogate_is_trusted(desk_net, tmp_path):
    found = surrogate.validate(desk_net, desim.Simulator(), MODELS, seed=0)
    assert found.trusted
    assert found.report["error"][0] < 2 * found.report["noise"][0]
    figure = found.plot(tmp_path / "validation.png")
    assert len(figure.axes) == 3
    assert (tmp_path / "validation.png").stat().st_size > 10_000
    plt.close(figure)
    found.save_page(tmp_path / "validation.html")
    page = (tmp_path / "validation.html").read_text("utf-8")
    assert found.report.notes[-1] in page and page.count("<svg") == 3


def test_a_biased_one_is_not(desk_net):
    found = surrogate.validate(desk_net, Changed(lambda y: 1.2 * y), MODELS, seed=0)
    assert found.verdict == "not trusted"
    assert "hold for only" in repr(found)


def test_right_means_with_the_wrong_spread_are_not(desk_net):
    def narrower(y):
        return y - 0.7 * (y - y.mean(axis=1, keepdims=True))

    assert "unlike real runs" in repr(
        surrogate.validate(desk_net, Changed(narrower), MODELS, seed=0)
    )


def test_too_little_evidence_is_inconclusive(desk_net):
    for models, n, reason in ((MODELS[:3], 100, "too few"), (MODELS, 2, "too noisy")):
        found = surrogate.validate(desk_net, desim.Simulator(), models, n=n, seed=0)
        assert found.verdict == "inconclusive"
        assert reason in repr(found)


def test_designs_outside_the_range_are_counted(desk_net):
    found = surrogate.validate(
        desk_net, desim.Simulator(), [*MODELS, Desk(a=9)], n=20, seed=0
    )
    assert "1 designs are outside" in found.report.notes[1]


def test_designs_without_a_value_are_no_evidence(desk_net):
    def mostly_missing(y):
        return np.where(np.arange(len(y))[:, None] < 3, y, np.nan)

    with pytest.warns(desim.MissingValuesWarning) as caught:
        found = surrogate.validate(desk_net, Changed(mostly_missing), MODELS, seed=0)
    assert len(caught) == 1
    assert found.verdict == "inconclusive"
    assert "only 3 designs" in repr(found)
