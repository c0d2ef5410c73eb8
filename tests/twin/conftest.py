import functools

import pytest

from desim.twin import discover, read_log, validation
from desim.twin.discovery import discover as discovery
from tests.twin import processes


@pytest.fixture
def short_self_check(monkeypatch):
    """For tests of what ``discover`` finds. Most of its time goes on checking that."""
    monkeypatch.setattr(validation, "_CHECKED_EVENTS", 400)
    monkeypatch.setattr(validation, "_CHECKED_RUNS", (3, 3))
    monkeypatch.setattr(discovery, "_RUN_EVENTS", 400)


@pytest.fixture(scope="session")
def public_log(public_data):
    return functools.cache(lambda name: read_log(public_data / name))


@pytest.fixture(scope="session")
def clinic_log():
    return read_log(processes.clinic(1))


@pytest.fixture(scope="session")
def clinic(clinic_log):
    return discover(clinic_log)
