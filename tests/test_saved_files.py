"""Files saved by earlier releases open, and give the answers that they gave then.

Run this module to save the kinds that the current format version still lacks.
"""

import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import simpy

import desim
import surrogate
from desim.models import ActivityNetwork
from surrogate.storage import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
PROJECT = ActivityNetwork(means=[2, 3, 1], edges=[(0, 2), (1, 2)])


class Desk(desim.Model):
    pace: float = 1.5

    def serve(self, env, streams, clerk):
        with clerk.request() as turn:
            yield turn
            yield env.timeout(streams["serve"].exponential(1 / self.pace))
        return "done"

    def run(self, env, streams):
        clerk, stays = simpy.Resource(env), []

        def customer(came):
            yield env.timeout(came)
            yield from self.serve(env, streams, clerk)
            stays.append(env.now - came)

        for came in streams["arrivals"].exponential(1, 12).cumsum():
            env.process(customer(came))
        env.run()
        return {"stay": np.mean(stays), "end": env.now, "stays": stays}


SPACE = desim.Space(Desk, pace=desim.Real(1, 2))


def runs(models):
    return desim.Simulator(workers=1).sample(models, 4, seed=0, common=False)


def data():
    return np.random.default_rng(0).gamma(2, size=200)


def fitted(outputs):
    return surrogate.fit(
        runs(SPACE.sample(24, seed=0)), outputs=outputs, epochs=3, seed=0
    )


def graph_gmm():
    rng = np.random.default_rng(0)
    networks = [ActivityNetwork.random(rng) for _ in range(24)]
    return surrogate.GMM.fit(runs(networks), "makespan", epochs=3, seed=0)


def stand_in():
    return surrogate.StandIn.fit(desim.record(Desk(), Desk.serve, n=10, seed=0), seed=0)


def process():
    passages = desim.record(Desk(), Desk.serve, n=20, seed=0)
    return surrogate.DGGMM.fit(passages, epochs=3, seed=0)


def policy():
    space = desim.Space(
        lambda pace, x: Desk(pace=pace + x), pace=desim.Real(1, 2), x=desim.Real(0, 1)
    )
    return surrogate.Policy.fit(
        "stay", space, observed=["x"], cost=lambda p: p["pace"], budget=1_000, seed=0
    )


def estimates(net, model, statistic):
    found = net.estimate(model, statistic)
    return [found.value, found.low, found.high]


def generated(net, output):
    drawn = net.sample(Desk(), 2, seed=1)[output].ravel()
    return [*estimates(net, Desk(), desim.Quantile(output, 0.7)), *drawn[:5]]


def drawn(model):
    return model.sample(np.random.default_rng(1), 5)


def swapped(saved):
    fast = desim.substitute(Desk(), Desk.serve, saved)
    return desim.Simulator(workers=1).sample(fast, 3, seed=1)["stay"]


KINDS = {
    "gmm": (graph_gmm, lambda net: estimates(net, PROJECT, "makespan")),
    "ggmm": (lambda: fitted(["stay", "end"]), lambda net: generated(net, "stay")),
    "grouped": (
        lambda: surrogate.learn(SPACE, budget=150, outputs=["stay"], epochs=3, seed=0),
        lambda net: generated(net, "stay"),
    ),
    "dggmm": (lambda: fitted(["stays"]), lambda net: generated(net, "stays")),
    "combined": (lambda: fitted(["end", "stays"]), lambda net: generated(net, "end")),
    "standin": (stand_in, swapped),
    "process": (process, swapped),
    "delay": (
        lambda: surrogate.StandIn.delay(
            Desk(), "stay", desim.Simulator(), n=50, seed=0
        ),
        swapped,
    ),
    "policy": (policy, lambda saved: [saved(x=0.5)["pace"]]),
    "piecewise": (
        lambda: surrogate.PiecewiseLinear.fit("stay", SPACE, designs=80, n=3, seed=0),
        lambda net: estimates(net, Desk(), "stay"),
    ),
    "nim": (lambda: surrogate.NIM.fit(data(), epochs=2, seed=0), drawn),
    "wgan": (lambda: surrogate.WGAN.fit(data(), epochs=2, seed=0), drawn),
    "agent": (
        lambda: surrogate.Agent.imitate(
            [{"queue": x} for x in data()], data() > 2, epochs=2, seed=0
        ),
        lambda agent: list(agent.predict({"queue": 1.0}).values()),
    ),
}


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")  # these are tiny, poor fits
@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("surrogates-*/*.desim")),
    ids=lambda p: f"{p.parent.name}/{p.stem}",
)
def test_it_opens_and_answers_as_before(path, tmp_path):
    answers = json.loads(path.with_suffix(".json").read_text())
    if path == SAVED / "surrogates-1" / "gmm.desim":
        answers[1:] = -np.inf, np.inf  # out of range, where 0.1.0 only warned
    ask, saved = KINDS[path.stem][1], surrogate.load(path)
    np.testing.assert_allclose(ask(saved), answers, rtol=1e-3)
    saved.save(tmp_path / "again.desim")  # in the current format
    again = surrogate.load(tmp_path / "again.desim")
    np.testing.assert_allclose(ask(again), answers, rtol=1e-3)


def test_every_kind_has_a_file_in_the_current_format():
    folder = SAVED / f"surrogates-{FORMAT_VERSION}"
    kinds = {type(surrogate.load(path)).__name__ for path in folder.glob("*.desim")}
    assert kinds >= {
        name for name in surrogate.__all__ if hasattr(getattr(surrogate, name), "save")
    }


def test_damaged_files_give_one_clear_error(tmp_path):
    rng, path = random.Random(0), tmp_path / "damaged.desim"
    for original in sorted(SAVED.glob("surrogates-*/*.desim")):
        whole = original.read_bytes()
        for _ in range(20):
            at = rng.randrange(
                rng.choice([8, 2_000, len(whole)]) % len(whole) or len(whole)
            )
            junk = rng.randbytes(rng.choice([0, 1, 8]))
            path.write_bytes(
                whole[:at] + junk + whole[at + rng.choice([2, 99, 10**9]) :]
            )
            with pytest.raises(ValueError, match=r"damaged\.desim (is|has)"):
                surrogate.load(path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", desim.DesimWarning)
    for name, (make, ask) in KINDS.items():
        target = SAVED / f"surrogates-{FORMAT_VERSION}" / f"{name}.desim"
        if not target.exists():
            target.parent.mkdir(exist_ok=True)
            made = make()
            answers = json.dumps(np.asarray(ask(made)).tolist())
            made.save(target)
            target.with_suffix(".json").write_text(answers + "\n")
