import pytest

from support.services import serving


@pytest.fixture
def served(local):
    """A service at which `a` is enrolled."""
    local.enroll("a")
    with serving(local.engine) as running:
        yield running
