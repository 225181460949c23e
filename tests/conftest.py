import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("AUTHCORE_TEST_DATA")
    if not folder:
        pytest.skip("set AUTHCORE_TEST_DATA to the folder of real recordings to run this")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _no_real_site(tmp_path_factory, monkeypatch):
    """Keep every test away from the store of whoever runs it."""
    monkeypatch.setenv("AUTHCORE_HOME", str(tmp_path_factory.getbasetemp() / "no-site"))
    monkeypatch.delenv("AUTHCORE_PASSPHRASE", raising=False)
    monkeypatch.delenv("AUTHCORE_OPERATOR", raising=False)
    monkeypatch.delenv("AUTHCORE_OPERATOR_SECRET", raising=False)
    monkeypatch.delenv("AUTHCORE_DEBUG", raising=False)


@pytest.fixture(autouse=True, scope="session")
def _no_real_radio():
    """Neither a test nor a program that it starts may scan for Bluetooth devices."""

    def absent():
        raise OSError("the tests use no radio")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={os.devnull}")  # The way to BlueZ.
        if sys.platform != "linux":
            patch.setattr("bleak.get_platform_scanner_backend_type", absent)
        yield
