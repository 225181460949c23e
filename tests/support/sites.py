"""A site under test, with a clock that the test moves."""

import contextlib
import dataclasses
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np

from authcore.access.context import SiteContext
from authcore.access.scoring import calibration_of
from authcore.admin.audit import AuditLog
from authcore.admin.people import PeopleAdmin
from authcore.engine import Engine
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.settings import Site
from authcore.recognition.profile import load_profile
from authcore.recognition.scorer import Scorer
from authcore.store import database, people
from authcore.store.records import CALIBRATIONS
from support.simulated import heartbeat

MONDAY_NOON = datetime(2031, 3, 3, 12, tzinfo=UTC).timestamp()
NEAR, FAR = 0.02, 0.6
"""For `score_at`: a near miss, and a clear mismatch."""


def score_at(monkeypatch, fmr):
    """Give every comparison the score that this share of strangers reach."""

    def scores(scorer, probe, references, ids=(), seconds=None):
        return np.full(len(references), scorer.threshold(fmr))

    monkeypatch.setattr(Scorer, "scores", scores)


def live(signal, **claims):
    """A `sensor` for the engine, which says that it measures this signal now."""
    source = SimpleNamespace(until=lambda s: signal.crop(0, s), so_far=lambda: signal, live=True)
    vars(source).update(claims)
    return lambda: contextlib.nullcontext(source)


class Bench:
    """A fresh store in `home`. `url` puts it on a server."""

    def __init__(self, home, url=None):
        self.home = home
        self.time = MONDAY_NOON
        self._seed = 0
        home.mkdir()
        store = f'[store]\nurl = "{url}"\n' if url else ""
        (home / "authcore.toml").write_text(f'[site]\ntimezone = "UTC"\n{store}')
        self._adopt(SiteContext.create(Site.load(home), clock=self.clock))

    def _adopt(self, context):
        self.context = context
        self.profile = load_profile("ecg")
        self.engine = Engine(context, self.profile)
        self.roster = PeopleAdmin(context)
        self.audit = AuditLog(context)

    def clock(self):
        return self.time

    def reopen(self, passphrase=None):
        self.context.close()
        self._adopt(SiteContext.open(Site.load(self.home), passphrase, self.clock))

    def configure(self, table, **settings):
        if table == "policy":
            self.engine.policy.set(**settings)
        else:
            for key, value in settings.items():
                self.context.site.edit(table, key, value)
        self.reopen()

    def other_device(self, home, key_file=None):
        """A second station on this store, with a state folder of its own."""
        site = self.context.site
        site = dataclasses.replace(site, state_folder=home, key_file=key_file or site.key_file)
        return SiteContext.open(site, clock=self.clock)

    def enroll(self, *names):
        for name in names:
            self.engine.enroll(name, heartbeat(name))

    def fresh(self, name):
        """A sitting of `name` that this site has not seen."""
        self._seed += 1
        return heartbeat(name, self._seed, 8)

    def visit(self, name, claimed=None, **factors):
        return self.engine.verify(claimed or name, self.fresh(name), **factors)

    def engine_with(self, **changes):
        """An engine on an edited profile, which keeps the built-in thresholds."""
        profile = dataclasses.replace(self.profile, **changes)
        with self.context.store.transaction("exclusive") as tx:
            calibration = calibration_of(tx, self.profile).made_for(profile)
            CALIBRATIONS.put(tx, profile.digest.encode(), calibration)
        return Engine(self.context, profile)

    def entries(self, **wanted):
        return self.audit.latest(AuditFilter(**wanted), None)

    def id_of(self, name):
        with self.context.store.transaction("read") as tx:
            return people.id_of(tx, name)

    @contextlib.contextmanager
    def raw(self):
        """The database, as someone without the key can change it."""
        with self.context.store.database.transaction("exclusive") as connection:
            yield connection

    def rows(self, table, where="TRUE", *values):
        with self.raw() as connection:
            rows = connection.rows(f"{database.select(table)} WHERE {where}", *values)
        return [dict(zip(database.TABLES[table], row, strict=True)) for row in rows]

    def execute(self, sql, *values):
        with self.raw() as connection:
            connection.execute(sql, *values)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
