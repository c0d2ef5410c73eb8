import numpy as np
import pytest

import desim
from desim.core.samples import pooled
from surrogate.metamodels.data.labels import Labels
from surrogate.metamodels.data.paths import Paths


class Fragile(desim.Model):
    risk: float = 0.3

    def run(self, env, streams):
        if streams["luck"].random() < self.risk:
            raise RuntimeError("jammed")
        return {"waits": np.ones(3), "served": 3 + streams["luck"].random()}


@pytest.mark.filterwarnings("ignore::desim.MissingValuesWarning")
def test_a_failed_run_is_no_empty_path_after_pooling():
    simulator = desim.Simulator(workers=1, on_error="record")
    parts = [
        simulator.sample([Fragile(), Fragile(risk=0.5)], 10, seed=1),
        simulator.sample(Fragile(risk=0.5), 10, seed=1, start=10),
        simulator.sample(Fragile(risk=1), 4, seed=1),
    ]
    both = pooled(parts)
    failed = sum(len(part.failures) for part in parts)
    assert both.counts.tolist() == [10, 20, 4]
    assert (len(both.failures), both.engine) == (failed, "simpy")
    assert all(np.isnan(both["served"][f.index, f.replication]) for f in both.failures)
    assert Paths.of(both, "waits").lengths.tolist() == [3] * (34 - failed)


def test_an_output_that_a_part_lacks_is_unknown():
    first = desim.Samples(Fragile(), {"waits": [[1, 2], [3, 4]], "served": [2, 2]})
    both = pooled([first, desim.Samples(Fragile(), {"cost": [5.0]})])
    np.testing.assert_array_equal(both["served"], [[2, 2, np.nan]])
    np.testing.assert_array_equal(both["cost"], [[np.nan, np.nan, 5]])
    assert Paths.of(both, "waits").lengths.tolist() == [2, 2]


def test_a_path_with_a_gap_is_left_out_of_a_label_and_counted():
    samples = desim.Samples([Fragile()], {"x": [[[1, 1, 1], [9, np.nan, 9]]]})
    with pytest.warns(desim.MissingValuesWarning, match="'x' in 1"):
        labels = Labels.of_samples(samples, ["x"])
    assert labels.of(desim.Mean("x"))[0].tolist() == [1]


def test_samples_keep_their_own_copy_of_an_array():
    table = np.ones((1, 3))
    samples = desim.Samples([Fragile()], {"x": table})
    table[:] = 2
    assert samples["x"].tolist() == [[1, 1, 1]]
    with pytest.raises(TypeError, match="mapping of names"):
        desim.Samples([Fragile()], table)
