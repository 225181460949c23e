import time

import pytest

from authcore import Decision


@pytest.fixture
def accept():
    return Decision("accept", "Zoë; $(id)", "match", 0.9, 0.5, 3.0, door="lab", badge="18:4660")


@pytest.fixture
def denials():
    """Every other outcome, with a badge that the engine would not even have set."""
    outcomes = ("reject", "retry", "refused")
    return [Decision(outcome, "ada", "no", badge="18:4660") for outcome in outcomes]


@pytest.fixture(scope="session")
def eventually():
    def wait_until(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.01)

    return wait_until
