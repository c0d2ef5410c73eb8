import pytest

import desim
import surrogate
from tests.standin.models import Clinic


@pytest.fixture(scope="session")
def clinic():
    """A stand-in for the clinic's treatment, and its passages."""
    passages = desim.record(Clinic(), Clinic.treat, n=8, seed=1)
    return surrogate.StandIn.fit(passages, seed=0), passages
