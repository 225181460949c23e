import pytest

from support.kiosks import Doorway


@pytest.fixture
def doorway(local, data):
    return Doorway(local, data)
