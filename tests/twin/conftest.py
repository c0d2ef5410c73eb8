import functools

import pytest

from desim.twin import discover, read_log
from tests.twin import processes


@pytest.fixture(scope="session")
def public_log(public_data):
    return functools.cache(lambda name: read_log(public_data / name))


@pytest.fixture(scope="session")
def clinic_log():
    return read_log(processes.clinic(1))


@pytest.fixture(scope="session")
def clinic(clinic_log):
    return discover(clinic_log)
