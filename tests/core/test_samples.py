import pytest

import desim
from desim.core.streams import integer_seed, replication_normals


class Shop(desim.Model):
    tills: int = 1


SHOPS = [Shop(tills=1), Shop(tills=2)]


def test_shapes():
    assert desim.Samples(Shop(), {"y": [1, 2, 3]})["y"].shape == (3,)
    assert desim.Samples(SHOPS, {"y": [1, 2]}, averaged=100)["y"].shape == (2, 1)
    with pytest.raises(ValueError, match="there are 2 models"):
        desim.Samples(SHOPS, {"y": [1, 2, 3]})
    with pytest.raises(KeyError, match="did you mean 'stay'"):
        desim.Samples(Shop(), {"stay": [1]})["Stay"]


def test_unequal_paths_are_padded_and_counted():
    samples = desim.Samples(SHOPS, {"y": [[[1, 2], [3]], [[4, 5, 6]]]})
    assert samples["y"].shape == (2, 2, 3)
    assert samples.counts.tolist() == [2, 1]
    assert samples.lengths["y"].tolist() == [[2, 1], [3, 0]]
    assert desim.Mean("y").of(samples).value.tolist() == [2, 5]
    assert samples.select([1]).to_frame()["y"][0].tolist() == [4, 5, 6]


def test_a_frame_has_a_row_a_run_and_loses_no_column():
    frame = desim.Samples(SHOPS, {"tills": [[7, 8], [9]]}).to_frame()
    assert frame.to_dict("list") == {
        "model": [0, 0, 1],
        "replication": [0, 1, 0],
        "tills_": [1, 1, 2],
        "tills": [7, 8, 9],
    }


def test_streams_differ_by_seed_replication_and_name():
    keys = [
        (s, r, name) for s in (0, 1) for r in (0, 1) for name in ("a", "b", ("a", 1))
    ]
    draws = [desim.Streams(s, r)[name].random() for s, r, name in keys]
    assert len(set(draws)) == len(keys)
    assert draws[0] == desim.Streams(0)["a"].random()


def test_foreign_code_never_gets_one_seed_twice():
    assert len({integer_seed(desim.Streams(7, r)) for r in range(100_000)}) == 100_000


def test_normals_are_the_same_however_they_are_asked_for():
    whole = replication_normals(1, 0, 3000, 3)
    assert (replication_normals(1, 1300, 200, 3) == whole[1300:1500]).all()
