import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import desim


@dataclasses.dataclass(frozen=True)
class Desk:
    servers: int = 1


class Scenario:
    def __init__(self, beds):
        self.beds = beds


class Clinic(desim.Model):
    doctors: int = 2
    rates: list = [1.0, 2.0]  # noqa: RUF012
    stations: dict = {"triage": Desk(), "x.ray": Desk(3)}  # noqa: RUF012
    extra: object = None


def test_fields_are_copied_and_frozen():
    rates, weights = [1.0], np.ones(2)
    model = Clinic(rates=rates, extra=weights)
    rates.append(2.0)
    weights[0] = 9
    assert model.rates == (1.0,)
    assert model.extra.tolist() == [1, 1]
    with pytest.raises(dataclasses.FrozenInstanceError, match="replace"):
        model.doctors = 3
    with pytest.raises(TypeError, match="frozen"):
        model.stations["new"] = Desk()
    with pytest.raises(ValueError, match="read-only"):
        model.extra[0] = 2


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x,
        lambda x: np.array([x, np.nan]),
        lambda x: {"a": [x], "b": {x}},
        Scenario,
        lambda x: stats.gamma(x),
    ],
)
def test_models_compare_and_hash_by_value(make):
    first, same, other = (Clinic(extra=make(x)) for x in (2, 2.0, 3))
    assert first == same
    assert first != other
    assert len({first, same, other, pickle.loads(pickle.dumps(first))}) == 2


def test_two_functions_with_one_name_differ():
    first, second = (lambda: 1), (lambda: 2)
    assert Clinic(extra=first) == Clinic(extra=first)
    assert Clinic(extra=first) != Clinic(extra=second)


def test_dotted_names_reach_nested_fields():
    model = Clinic(extra=Scenario(1))
    changed = model.replace(
        {"stations.x.ray.servers": 5, "rates.1": 7.0, "extra.beds": 4}, doctors=3
    )
    assert changed.stations == {"triage": Desk(1), "x.ray": Desk(5)}
    assert (changed.rates, changed.extra.beds, changed.doctors) == ((1.0, 7.0), 4, 3)
    assert model == Clinic(extra=Scenario(1))


def test_an_unknown_parameter_suggests_the_nearest():
    with pytest.raises(TypeError, match="did you mean 'doctors'"):
        Clinic(doctor=3)
    with pytest.raises(ValueError, match=r"did you mean 'stations\.triage'"):
        Clinic().replace({"stations.triag.servers": 2})


def test_mistakes_in_a_definition_are_named():
    with pytest.raises(TypeError, match="'params', which is a member"):

        class Clash(desim.Model):
            params: int = 1

    class Bare(desim.Model):
        needed: int
        beds = 3

    with pytest.raises(TypeError, match="type annotation"):
        Bare(needed=1, beds=4)
    with pytest.raises(TypeError, match="needs the parameter 'needed'"):
        Bare()
    with pytest.raises(TypeError, match="by name"):
        Bare(1)


def test_a_needless_dataclass_decorator_changes_nothing():
    @dataclasses.dataclass(frozen=True)
    class Ward(Clinic):
        beds: tuple = ()

    assert Ward(beds=[1]) == Ward(beds=(1,))
    assert dataclasses.replace(Ward(), doctors=5).params["doctors"] == 5


def test_endless_nesting_is_refused():
    loop = []
    loop.append(loop)
    with pytest.raises(ValueError, match="nested more than 100"):
        Clinic(extra=loop)


def test_a_subclass_may_change_a_default_without_an_annotation():
    class Ward(desim.Model):
        beds: int = 2
        rates: tuple = (1,)

    class Large(Ward):
        beds = 5
        rates = [1, 2]  # noqa: RUF012
        nurses: int = 1

    assert Large().params == {"beds": 5, "rates": (1, 2), "nurses": 1}
    assert (Large(beds=7).beds, Ward().beds) == (7, 2)
