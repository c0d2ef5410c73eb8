import pytest

import surrogate
from tests.metamodels.models import runs_of, shops


@pytest.fixture(scope="session")
def shop_net():
    return surrogate.fit(runs_of(shops(160, 0), 40, 0), seed=0)
