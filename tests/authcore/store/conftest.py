import dataclasses

import pytest

from authcore import Engine
from authcore.access import references
from authcore.access.context import SiteContext
from authcore.policy.settings import Site
from authcore.store.records import TEMPLATES
from harness.proxy import Cable
from support.sites import Bench


class OfflineDoor:
    """A device with a key, a cable and a copy of its own, on the desk's clock."""

    def __init__(self, desk, name, cable):
        self.desk, self.home, self.cable = desk, desk.home.with_name(name), cable
        self.slot = desk.engine.keys.add_key_file(self.home / "authcore.key", name)
        (self.home / "authcore.toml").write_text(
            f'[site]\ndoor = "{name}"\ntimezone = "UTC"\n'
            f'[store]\nurl = "{cable.url}"\noffline_hours = 8\n'
        )
        self.engine = None
        self.reboot()

    def reboot(self):
        if self.engine:
            self.engine.close()
        self.context = SiteContext.unopened(Site.load(self.home), clock=self.desk.clock)
        self.engine = Engine(self.context)

    def visit(self, name, claimed=None):
        return self.engine.verify(claimed or name, self.desk.fresh(name))

    def sync(self):
        self.cable.mend()
        return self.engine.store.sync()

    def holds(self, data):
        return any(data in path.read_bytes() for path in self.home.iterdir())

    def learn(self, name, day, **marks):
        """A day as a confident accept from a live sensor leaves it."""
        station = self.engine._station
        with station.writing(self.desk.id_of(name)) as (tx, account):
            template = TEMPLATES.get(tx, account, "ecg")[0]
            lesson = dataclasses.replace(template, created=self.desk.time, **marks)
            assert references.learn(tx, account, station.recognizer, day, lesson)
            station.context.log(tx, "learn", account=account)


@pytest.fixture
def desk(tmp_path, postgresql):
    bench = Bench(tmp_path / "desk", postgresql.new_database())
    bench.enroll("a", "b")
    yield bench
    bench.context.close()


@pytest.fixture
def new_door(desk, request):
    def make(name):
        cable = Cable(desk.context.site.database).__enter__()
        request.addfinalizer(cable.__exit__)
        door = OfflineDoor(desk, name, cable)
        request.addfinalizer(lambda: door.engine.close())
        door.sync()
        return door

    return make


@pytest.fixture
def door(new_door):
    return new_door("lab")
