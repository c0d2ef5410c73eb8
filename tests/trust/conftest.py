import pytest

import desim
import surrogate
from tests.trust.models import SPACE


@pytest.fixture(scope="session")
def desk_net():
    samples = desim.Simulator(workers=1).sample(
        SPACE.sample(120, seed=0), 10, seed=0, common=False
    )
    return surrogate.fit(samples, seed=0)
