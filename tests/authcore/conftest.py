import dataclasses
import io
import json

import pytest

from authcore.cli import run
from harness import postgres
from support.kiosks import Doorway
from support.sites import Bench


@pytest.fixture(scope="session")
def postgresql():
    if (programs := postgres.find_programs()) is None:
        pytest.skip("install PostgreSQL's server to run this")
    with postgres.Server(programs) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    """None for SQLite, or an empty PostgreSQL database."""
    if request.param == "sqlite":
        return None
    return request.getfixturevalue("postgresql").new_database()


@pytest.fixture
def bench(tmp_path, database_url):
    """A site on each database in turn."""
    site = Bench(tmp_path / "home", database_url)
    yield site
    site.context.close()


@pytest.fixture
def local(tmp_path):
    """A site on SQLite."""
    site = Bench(tmp_path / "home")
    yield site
    site.context.close()


@dataclasses.dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    def failed_with(self, code, *words):
        """Whether it gave that exit code, and one line that holds those words."""
        assert (self.code, self.out) == (code, "")
        assert self.err.count("\n") == 1
        assert "unexpectedly" not in self.err
        return all(word in self.err for word in words)


@pytest.fixture
def cli(tmp_path, capsys, monkeypatch):
    """Runs a command line in the test's folder, with `home` there."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, stdin="", home="home"):
        monkeypatch.setattr("sys.stdin", io.StringIO(stdin))
        code = run(["--home", str(tmp_path / home), *map(str, arguments)])
        return Ran(code, *capsys.readouterr())

    return command


@pytest.fixture
def doorway(local, data):
    return Doorway(local, data)
