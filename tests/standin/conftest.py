import pytest

import desim
import surrogate
from tests.standin.models import Bakery, Clinic


@pytest.fixture(scope="session")
def clinic():
    """A stand-in for the clinic's treatment, and its passages."""
    passages = desim.record(Clinic(), Clinic.treat, n=8, seed=1)
    return surrogate.StandIn.fit(passages, seed=0), passages


@pytest.fixture(scope="session")
def bakery_process():
    """A D-GGMM of a part that no replay follows."""
    passages = desim.record(Bakery(hours=4000), Bakery.bake, n=3, seed=1, spells=True)
    return surrogate.StandIn.fit(passages, seed=0, epochs=15)
