import functools
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import desim
from desim.running.store.keys import Keys
from desim.running.tasks import Job

CELL = """
import dataclasses, enum, functools, logging
from random import expovariate, random
import numpy as np
import desim

RATE = 1.5
NAMES = {"a", "b", "c"}
TABLE = np.arange(5000.0)
RNG = np.random.default_rng()
UNUSED = 0
LOG = logging.getLogger("clinic")

class g:
    beds = 3

class Kind(enum.Enum):
    MILD = 11

@dataclasses.dataclass
class Ward:
    size: int = 12

WARD = Ward()

def scaled(by):
    return lambda x: by * x

double = scaled(2.25)

@functools.cache
def helper(x, shift=0.25, *, power=1):
    return double(x) + shift - TABLE[2500]

class Base(desim.Model):
    @property
    def floor(self):
        return 0.125

    @staticmethod
    def fixed():
        return 0.375

class Clinic(Base):
    doctors: int = 2

    def run(self, env, streams):
        LOG.debug("%s", expovariate(1) + random())

        class Local:
            size: int = 13

        def inner():
            return [n in {"x", "y"} for n in NAMES], 0.625
        parts = RATE, g.beds, Kind.MILD.value, WARD.size, self.floor, RNG.random()
        return {"x": helper(sum(parts)) + inner()[1] + self.fixed()}
"""


def key(model, seed=1, compiled=False, common=True):
    return Keys().of(Job(0, model, seed, 0, 1, compiled), common).text


def from_cell(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["Clinic"]()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("RATE = 1.5", "RATE = 1.6"),
        ('"c"}', '"d"}'),
        ('"y"}', '"z"}'),
        ("5000.0)", "5000.0); TABLE[2500] = 0"),
        ("beds = 3", "beds = 4"),
        ("MILD = 11", "MILD = 10"),
        ("Ward()", "Ward(13)"),
        ("2.25", "2.5"),
        ("by * x", "by + x"),
        ("shift=0.25", "shift=0.5"),
        ("power=1", "power=2"),
        ("int = 13", "int = 14"),
        ("0.125", "0.5"),
        ("0.375", "0.5"),
        ("0.625", "0.5"),
        ("int = 2", "int = 3"),
    ],
)
def test_any_change_that_the_model_reaches_changes_the_key(old, new, load):
    assert old in CELL
    assert key(load(CELL).Clinic()) != key(load(CELL.replace(old, new)).Clinic())
    assert key(from_cell(CELL)) != key(from_cell(CELL.replace(old, new)))


def test_running_a_cell_again_with_comments_or_unused_changes_keeps_the_key():
    edited = "# a note\n\n" + CELL.replace("UNUSED = 0", "UNUSED = 1")
    assert key(from_cell(CELL)) == key(from_cell(edited))


def test_the_key_is_the_same_in_another_process(load):
    script = CELL + (
        "from desim.running.store.keys import Job, Keys\n"
        "print(Keys().of(Job(0, Clinic(), 1, 0, 1, False), True).text)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        text=True,
    )
    assert printed.strip() == key(load(CELL).Clinic())


def test_the_key_covers_the_seed_the_engine_common_and_the_version(monkeypatch):
    model = from_cell(CELL)
    keys = {key(model), key(model, seed=2), key(model, common=False)}
    keys.add(key(model, compiled=True))
    monkeypatch.setattr("desim.running.versions.OLDEST_REUSED", "99")
    assert len({*keys, key(model)}) == 5


def test_parameters_of_any_kind_are_told_apart():
    def values():
        return [
            1,
            1.0,
            "1",
            {"a": 1, "b": 2},
            {"b": 2, "a": 1},
            [[1], 2],
            [1, [2]],
            np.array([1, 2]),
            np.array([[1, 2]]),
            pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}),
            pd.DataFrame({"a": [1, 2], "b": ["x", "z"]}),
            pd.Series([1, 2], index=["a", "b"]),
            stats.gamma(2),
            stats.gamma(3),
            desim.Exponential(mean=1),
            desim.Exponential(mean=2),
            functools.partial(max, 1),
            functools.partial(max, 2),
            functools.partial(min, 2),
            np.sin,
            np.cos,
            lambda: 1,
            lambda: 2,
        ]

    def run(value): ...

    keys = [key(desim.wrap(run, value=value)) for value in values()]
    assert len(set(keys)) == len(keys)
    stats.gamma(2).rvs()
    assert keys == [key(desim.wrap(run, value=value)) for value in values()]


@pytest.mark.parametrize(
    "source",
    [
        "import options\ndef run(): return options.BEDS",
        "def run():\n    import options\n    return options.BEDS",
        "def run():\n    from options import beds\n    return beds()",
        "import options\ndef run(n='BE'): return getattr(options, n + 'DS')",
    ],
)
def test_the_key_follows_other_modules_of_the_users(source, load):
    options = load("BEDS = 1\ndef beds(): return BEDS", "options")
    model = desim.wrap(load(source).run)
    before = key(model)
    options.BEDS = 2
    assert key(model) != before
