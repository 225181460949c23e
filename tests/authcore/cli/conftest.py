import pytest

from support.simulated import heartbeat, write_csv


@pytest.fixture
def recording(tmp_path):
    """Writes one sitting of a simulated person, and gives the file's name."""
    return lambda name, seed=0: (
        write_csv(tmp_path / f"{name}{seed}.csv", heartbeat(name, seed)).name
    )


@pytest.fixture
def site(cli, recording):
    """`cli`, with a store in which `a` is enrolled."""
    assert cli("init").code == 0
    assert cli("enroll", "a", recording("a")).code == 0
    return cli
