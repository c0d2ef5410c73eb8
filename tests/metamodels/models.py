"""Models whose true statistics are known in closed form."""

import numpy as np

import desim


class Shop(desim.Model):
    """Its outputs are made up, with every kind of support. It is never simulated."""

    tills: int = 1
    speed: float = 1.0
    express: bool = False
    rule: str = "fifo"
    mix: tuple = (0.5, 0.5)
    hours: int = 8

    @property
    def wait(self):
        lift = (0.7 if self.express else 1.0) * {"fifo": 1.0, "lifo": 1.3}.get(
            self.rule, 1
        )
        return lift * (1 + self.mix[0]) * 6 / (self.tills * self.speed)


def shops(count, seed):
    rng = np.random.default_rng(seed)
    return [
        Shop(
            tills=int(rng.integers(1, 6)),
            speed=rng.uniform(1, 2),
            express=bool(rng.integers(2)),
            rule=str(rng.choice(["fifo", "lifo"])),
            mix=rng.uniform(size=2).tolist(),
        )
        for _ in range(count)
    ]


def runs_of(models, n, seed, outputs=None):
    rng, shape = np.random.default_rng(seed), (len(models), n)
    means = np.array([[model.wait] for model in models])
    wait = means * rng.gamma(4, 1 / 4, shape)
    every = {
        "wait": wait,
        "profit": 1e6 * (3 - wait) + 1e5 * rng.normal(size=shape),
        "lost": rng.poisson(means / 4, shape),
        "share": rng.beta(means, 2, shape),
        "delay": (rng.random(shape) < 0.6) * rng.exponential(1e-6 * means, shape),
        "debt": -rng.exponential(means, shape),
        "open": np.full(shape, 8.0),
        "bill": np.broadcast_to(2.5 * means, shape),
    }
    return desim.Samples(models, {name: every[name] for name in outputs or every})


class Tree(desim.Model):
    """A graph with two kinds of node. ``total`` sums over one kind only."""

    weights: tuple
    links: tuple = ()

    def as_graph(self):
        kinds = ("idle", "busy")
        nodes = {
            i: {"kind": kinds[w > 0], "size": abs(w)}
            for i, w in enumerate(self.weights)
        }
        return desim.Graph(nodes, [(a, b, {"length": 1.0 + a}) for a, b in self.links])

    @property
    def total(self):
        return 1 + sum(w for w in self.weights if w > 0)


def trees(count, seed, sizes=(1, 7)):
    rng, made = np.random.default_rng(seed), []
    for size in rng.integers(*sizes, size=count):
        weights = rng.uniform(1, 2, size) * rng.choice([-1, 1], size)
        links = [
            (int(rng.integers(i)), i) for i in range(1, size) if rng.random() < 0.7
        ]
        made.append(Tree(weights=weights.tolist(), links=links))
    return made
