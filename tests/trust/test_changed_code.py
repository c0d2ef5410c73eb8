"""A saved surrogate notices when the model at hand is not the one that it learned."""

import dataclasses
import enum
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import desim
import surrogate
from surrogate.metamodels.identity.check import CodeCheck, UncheckedWarning
from tests.test_saved_files import SAVED, Desk

SIMULATOR = desim.Simulator(workers=1)
VARIABLES = {"load": desim.Real(1, 2), "rule": desim.Choice(["fifo", "lifo"])}


def till(lifo_delay=1.0, runs=None):
    """A new class of one name, as after an edit. The edit shows only under LIFO."""

    class Till(desim.Model):
        load: float = 1.5
        rule: str = "fifo"

        def run(self, env, streams):
            if runs is not None:
                runs.append(self)
            wait = self.load + lifo_delay * (self.rule == "lifo")
            return {"wait": wait + 0.01 * streams["wait"].normal()}

    return Till


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("changed") / "till.desim"
    models = desim.Space(till(), VARIABLES).sample(30, seed=0)
    samples = SIMULATOR.sample(models, 2, seed=0, common=False)
    surrogate.fit(samples, epochs=1, seed=0).save(path)
    return path


def test_unchanged_code_is_checked_once_and_answered(saved):
    runs = []
    net, same = surrogate.load(saved), till(runs=runs)
    assert net.estimate(same(load=1.3), "wait").value == pytest.approx(1.3, abs=0.03)
    assert 2 <= (checked := len(runs)) <= 4
    net.sample([same(load=1.7), same(rule="lifo")], 3)
    assert len(runs) == checked


def test_changed_code_is_refused(saved):
    net, edited = surrogate.load(saved), till(lifo_delay=3)()
    for ask in (
        lambda: net.estimate(edited, "wait"),
        lambda: net.sample(edited, 2),
        lambda: net.gradient([edited], "wait", nudged=[[edited]], steps=1e-3),
        lambda: surrogate.validate(net, SIMULATOR, edited),
    ):
        with pytest.raises(ValueError, match=r"Till.* changed since training.*'wait'"):
            ask()
    assert np.isfinite(net.estimate(net.models([edited.params]), "wait").value).all()


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("week", [3, 6, 8])
def test_a_file_that_only_some_designs_read_is_watched(
    tmp_path, monkeypatch, is_named, week
):
    def by_name(seed, k=1):
        return {"y": float(Path("odd.txt").read_text()) if k == week else 1.0}

    def computed(seed, k=1):
        return {"y": float(Path(f"week{k}.txt").read_text())}

    monkeypatch.chdir(tmp_path)
    for name in ("odd", *(f"week{k}" for k in range(1, 9))):
        Path(f"{name}.txt").write_text("1")
    models = [desim.wrap(by_name if is_named else computed, k=k) for k in range(1, 9)]
    saved = CodeCheck.record(models).to_dict()
    assert not CodeCheck.from_dict(saved).changes(models)
    edited = Path("odd.txt" if is_named else f"week{week}.txt")
    edited.write_text("2")
    assert edited.name in CodeCheck.from_dict(saved).changes(models)[0]


def test_guarded_simulates_changed_code_and_no_other(saved):
    guarded = surrogate.Guarded(surrogate.load(saved), SIMULATOR)
    models = [till(lifo_delay=3)(rule="lifo"), till()(rule="lifo")]
    found = guarded.estimate(models, "wait", n=5, seed=0)
    assert found.n.tolist() == [5, 0]
    assert found.value == pytest.approx([4.5, 2.5], abs=0.05)
    drawn = guarded.sample(models[0], 5, seed=0)["wait"]
    assert drawn.mean() == pytest.approx(4.5, abs=0.05)


WARD = """
import desim
SURGE, FEES, LOG, seen = 50, {"night": 2}, [], 0
def extra(load):
    return SURGE * FEES["night"]
class Ward(desim.Model):
    load: float = 1.5
    def run(self, env, streams):
        global seen
        seen += 1
        LOG.append(seen)
        rare = streams["rare"].random() < 1e-9
        return {"wait": self.load + streams["x"].random() + (rare and extra(self.load))}
def chart():
    print("waits")
"""


@pytest.fixture
def ward(tmp_path):
    def load(source):
        path = tmp_path / f"ward{len(list(tmp_path.iterdir()))}.py"
        path.write_text(source)
        space = {"__name__": "__main__"}
        exec(compile(source, str(path), "exec"), space)
        return space

    return load


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("SURGE * FEES", "SURGE + FEES", "extra"),
        ("= 50,", "= 60,", "SURGE"),
        ('"night": 2', '"night": 3', "FEES"),
        ("1e-9", "1e-8", "Ward.run"),
        ('"waits"', '"stays"', None),
        ("float = 1.5", "float = 1.2", None),
        ("def extra(load):", '# A surge.\n\ndef extra( load ):\n    "Rare."', None),
    ],
)
def test_an_edit_that_no_repeat_reaches_is_noticed(ward, old, new, named):
    check = reloaded([ward(WARD)["Ward"](load=1), ward(WARD)["Ward"](load=2)])
    found = check.changes([ward(WARD.replace(old, new))["Ward"]()])
    assert f"{named} has been edited" in found[0] if named else not found


def test_a_constant_that_a_later_cell_sets_is_noticed_and_a_counter_is_not(ward):
    space = ward(WARD)
    models = [space["Ward"](load=load) for load in (1, 2)]
    check = CodeCheck.record(models)
    SIMULATOR.sample(models, 3, seed=0)
    assert not check.changes(models)
    space["FEES"]["night"] = 3
    assert "FEES" in check.changes(models)[0]
    space["FEES"]["night"] = 2
    assert not check.changes(models)


SETTINGS = """
import dataclasses, os, pathlib, types
import numpy as np, pandas as pd
import desim

@dataclasses.dataclass
class Settings:
    fee: int = 1

SETTINGS, RATES, NESTED = Settings(), np.ones(3), {"night": {"fees": [1] * 500}}
OPTIONS = types.SimpleNamespace(fee=1)
TABLE = pd.DataFrame({"fee": [1.0, np.nan], "ward": ["a", None]})
TABLE["since"] = pd.Timestamp("2025-01-01", tz="UTC")

class Log:
    def __init__(self):
        self.rows = []

    def note(self):
        self.rows.append(1)

LOG = Log()

class Ward(desim.Model):
    def run(self, env, streams):
        LOG.note()
        fees = SETTINGS.fee * OPTIONS.fee, RATES[0], NESTED["night"]["fees"][0], TABLE.fee[0]
        read = pathlib.Path("fee.txt").read_text(), os.environ["WARD_FEE"]
        return {"fee": sum(fees) + sum(map(float, read)) + streams["fee"].random()}
"""


@pytest.mark.parametrize(
    "cell",
    [
        "SETTINGS.fee = {}",
        "OPTIONS.fee = {}",
        "RATES[0] = {}",
        "NESTED['night']['fees'][0] = {}",
        "TABLE.loc[0, 'fee'] = {}",
        "pathlib.Path('fee.txt').write_text('{}')",
        "os.environ['WARD_FEE'] = '{}'",
    ],
)
def test_data_that_a_later_cell_changes_is_noticed(ward, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WARD_FEE", "1")
    (tmp_path / "fee.txt").write_text("1")
    space = ward(SETTINGS)
    models = [space["Ward"]()]
    for check in (CodeCheck.record(models), reloaded(models)):
        assert not check.changes(models)
        SIMULATOR.sample(models, 2, seed=0)
        (verdict,) = check._verdicts.values()
        assert verdict.is_current()  # or else each answer would cost runs
        for value in (3, 1):
            exec(cell.format(value), space)
            assert bool(check.changes(models)) == (value == 3)


def test_functions_that_differ_only_in_an_operator_are_told_apart():
    def shop(rule, x, seed):
        return rule(x, 2) + 0.01 * np.random.default_rng(seed).normal()

    rules = [lambda a, b: a + b, lambda a, b: a - b, lambda a, b: b - a]
    model = desim.wrap(shop, rule=rules[0], x=5.0)
    space = desim.Space(model, rule=desim.Choice(rules), x=desim.Real(4, 6))
    samples = SIMULATOR.sample(space.sample(30, seed=0), 2, seed=0, common=False)
    net = surrogate.GMM.fit(samples, "value", seed=0)
    found = net.estimate([model.replace(rule=rule) for rule in rules], "value")
    assert found.value == pytest.approx([7, 3, -3], abs=0.1)
    with pytest.warns(surrogate.ExtrapolationWarning, match="never saw rule"):
        new = net.estimate(model.replace(rule=lambda a, b: a * b), "value")
    assert new.half_width == np.inf


class Tariff:
    def __init__(self, rates):
        self.rates = rates

    def charge(self, x):
        return self.rates[0] * x


def charging(rates):
    calls = []

    def charge(x):
        calls.append(x)  # a log, which is no part of what the function is
        return rates[0] * x

    return charge


def doubled(charge):
    return lambda x: 2 * charge(x)


@pytest.mark.parametrize(
    "rule",
    [
        lambda rate: charging([rate]),
        lambda rate: charging({0: rate}),
        lambda rate: charging(np.r_[rate, np.zeros(20_000)]),
        lambda rate: doubled(charging((rate / 2,))),
        lambda rate: lambda x, tariff=Tariff([rate]): tariff.charge(x),  # noqa: B008
        lambda rate: Tariff([rate]).charge,
    ],
)
def test_functions_that_differ_only_in_their_data_are_told_apart(rule):
    class Shop(desim.Model):
        charge: object = None
        x: float = 5.0

        def run(self, env, streams):
            return {"y": self.charge(self.x) + 0.01 * streams["y"].normal()}

    space = desim.Space(Shop(charge=rule(2.0)), x=desim.Real(4, 6))
    samples = SIMULATOR.sample(space.sample(30, seed=0), 2, seed=0, common=False)
    guarded = surrogate.Guarded(surrogate.GMM.fit(samples, "y", seed=0), SIMULATOR)
    found = guarded.estimate(
        [Shop(charge=rule(r)) for r in (2.0, 9.0)], "y", n=5, seed=0
    )
    assert found.n.tolist() == [0, 5]
    assert found.value == pytest.approx([10, 45], abs=0.1)


@pytest.mark.parametrize("kind", ["ggmm", "dggmm"])
def test_a_file_of_format_1_is_checked_by_fresh_runs(kind, monkeypatch):
    path = SAVED / "surrogates-1" / f"{kind}.desim"
    net, output = surrogate.load(path), "stays" if kind == "dggmm" else "stay"
    with pytest.warns(
        UncheckedWarning, match="format 1.*Desk agree.*allow for an edit"
    ):
        net.estimate(Desk(), output)
    assert pickle.loads(pickle.dumps(net))._code.estimates is not None
    monkeypatch.setattr(Desk, "serve", lambda self, env, *_: [env.timeout(30)])
    for again in (net, surrogate.load(path)):
        with pytest.raises(ValueError, match=r"has changed since.*is now 30"):
            again.estimate(Desk(), output)


@pytest.mark.filterwarnings(
    "ignore::surrogate.metamodels.identity.check.UncheckedWarning"
)
def test_the_interval_from_a_file_of_format_1_holds_after_a_small_edit():
    def model(shift):
        class Level(desim.Model):
            x: float = 5.0

            def run(self, env, streams):
                return {"y": self.x + shift + streams["noise"].normal()}

        return Level

    def runs(shift, seed):
        designs = desim.Space(model(shift), x=desim.Real(4, 6)).sample(100, seed=seed)
        return SIMULATOR.sample(designs, 50, seed=seed, common=False)

    net, edited = surrogate.GMM.fit(runs(0, seed=0), "y", seed=0), model(0.15)()
    before = net.estimate(model(0)(), "y")
    assert before.high < 5.15
    net._code = CodeCheck.from_dict({}, net._unchecked_estimates)  # as format 1 opens
    for evaluator in (net, surrogate.Guarded(net, SIMULATOR)):
        after = evaluator.estimate(edited, "y")
        assert after.value == before.value and after.low < 5.15 < after.high
    assert net.estimate(net.models([{"x": 5.0}]), "y")[0] == before
    calibrated = net.calibrate(runs(0, seed=1))
    with pytest.raises(ValueError, match="changed since training"):
        calibrated.estimate(edited, "y")


@pytest.mark.filterwarnings(
    "ignore::surrogate.metamodels.identity.check.UncheckedWarning"
)
def test_one_design_does_not_vouch_for_a_list_under_format_1():
    def model(jump):
        class Level(desim.Model):
            x: float = 5.0

            def run(self, env, streams):
                return {"y": self.x + jump * (self.x > 5.5) + streams["y"].normal()}

        return Level

    designs = desim.Space(model(0), x=desim.Real(4, 6)).sample(40, seed=0)
    runs = SIMULATOR.sample(designs, 20, seed=0, common=False)
    net, edited = surrogate.GMM.fit(runs, "y", seed=0), model(3)
    net._code = CodeCheck.from_dict({}, net._unchecked_estimates)  # as format 1 opens
    net.estimate(edited(), "y")
    with pytest.raises(ValueError, match="changed since training"):
        net.estimate([edited(x=x) for x in (4.2, 5.0, 5.8)], "y")


def test_a_file_of_format_1_has_no_interval_outside_its_range():
    net = surrogate.load(SAVED / "surrogates-1" / "ggmm.desim")
    with pytest.warns(surrogate.ExtrapolationWarning):
        assert net.estimate(Desk(pace=0.2), "stay").half_width == np.inf


def test_a_piecewise_linear_surrogate_refuses_changed_code(tmp_path):
    space = desim.Space(till(), VARIABLES)
    net = surrogate.PiecewiseLinear.fit(
        "wait", space, SIMULATOR, designs=30, n=2, seed=0
    )
    net.save(tmp_path / "net.desim")
    net = surrogate.load(tmp_path / "net.desim")
    assert net.estimate(till()(), "wait").value == pytest.approx(1.5, abs=0.2)
    with pytest.raises(ValueError, match="changed since training"):
        net.estimate(till(lifo_delay=3)(), "wait")


def reloaded(models):
    return CodeCheck.from_dict(
        json.loads(json.dumps(CodeCheck.record(models).to_dict()))
    )


class Speed(enum.Enum):
    SLOW = 1
    FAST = 2


@dataclasses.dataclass(frozen=True)
class Stage:
    work: desim.Exponential
    speed: Speed


def test_designs_made_of_objects_are_rebuilt_from_a_model_of_another_shape():
    def lines(factor, sizes):
        def line(stages, weights, extra, seed):
            rng = np.random.default_rng(seed)
            times = [s.work.sample(rng) / s.speed.value for s in stages]
            return factor * np.dot(times, weights) + extra[0, "a"]

        return [
            desim.wrap(
                line,
                stages=[
                    Stage(desim.Exponential(mean=k + size), list(Speed)[k % 2])
                    for k in range(size)
                ],
                weights=np.linspace(1, 2, size),
                extra={(0, "a"): size},
            )
            for size in sizes
        ]

    trained = lines(1, [2, 3, 4])
    assert not reloaded(trained).changes(lines(1, [1]))
    assert list(reloaded(trained).changes(lines(1.01, [1]))) == [0]


SCRIPT = """
import simpy
JOBS = 1
env = simpy.Environment()
till = simpy.Resource(env)
def job():
    with till.request() as turn, open({data!r}) as file:
        yield turn
        yield env.timeout(float(file.read()) {operator} JOBS)
for _ in range(JOBS):
    env.process(job())
env.run()
"""


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")  # it has no randomness
def test_an_edited_script_or_data_file_is_noticed(tmp_path):
    script, data = tmp_path / "shop.py", tmp_path / "pace.txt"

    def model(operator, pace, jobs):
        script.write_text(SCRIPT.format(data=str(data), operator=operator))
        data.write_text(pace)
        return desim.observe(desim.wrap(script, JOBS=jobs))

    trained = [model("/", "6", jobs) for jobs in (2, 3)]
    first, second = reloaded(trained), reloaded(trained)
    assert not first.changes([model("/", "6", 4)])
    assert "its output" in first.changes([model("*", "6", 4)])[0]
    assert "pace.txt" in second.changes([model("/", "7", 4)])[0]


def test_a_built_in_model_is_checked_only_for_the_code_that_it_holds():
    @dataclasses.dataclass(frozen=True)
    class Own(desim.Exponential):
        pass

    def project(distribution):
        return desim.models.ActivityNetwork(
            means=[1], edges=[], distribution=distribution
        )

    assert not CodeCheck.record([project(desim.Exponential(mean=1))]).runs
    assert CodeCheck.record([project(Own(mean=1))]).runs
