import functools
import statistics

import numpy as np

import desim
from desim.core.introspection.values import fingerprint
from desim.core.streams import derive_seed


def defined(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["rule"]


def functions():
    def above(limit):
        return lambda queue: queue > limit

    sources = [
        "def rule(q): return q > 1",
        "def rule(q): return q > 2",
        "def rule(q): return q >= 2",
        "def rule(q, k=1): return q > k",
        "def rule(q, k=2): return q > k",
        "def rule(q): return rule(q - 1)",
        *(f"K = {k}\ndef rule(q): return q > K" for k in (1, 2)),
        *(f"def f(): return {k}\ndef rule(q): return q > f()" for k in (1, 2)),
        *(f"class g: K = {k}\ndef rule(q): return q > g.K" for k in (1, 2)),
    ]
    return [
        *map(defined, sources),
        *(above(k) for k in (1, 2)),
        *(functools.cache(above(k)) for k in (1, 2)),
        *(functools.partial(above(k), 5) for k in (1, 2)),
        *({"a": k}.get for k in (1, 2)),
        *(desim.Exponential(mean=k).sample for k in (1, 2)),
        *(np.mean, statistics.mean, np.max, max),
    ]


def test_functions_are_the_same_only_if_their_code_and_captured_values_are():
    digests = [fingerprint(function) for function in functions()]
    assert len(set(digests)) == len(digests)
    assert digests == [fingerprint(function) for function in functions()]
    noted = defined("# a note\n\ndef rule(q):\n    return (q > 1)")
    assert fingerprint(noted) == digests[0]


def test_a_change_at_the_end_of_many_calls_that_cross_one_another_counts():
    steps = "".join(f"def f{i}(): return f{i + 1}() + f{i + 2}()\n" for i in range(200))
    first, second = (defined(f"{steps}rule = f0\nf201 = {end}") for end in (1, 2))
    assert fingerprint(first) != fingerprint(second)


def test_a_seed_depends_on_the_name_of_a_function_and_not_on_its_code():
    first, second = functions()[:2]
    assert derive_seed(1, first) == derive_seed(1, second) != derive_seed(1, max)
