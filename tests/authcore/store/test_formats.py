"""Every released format still opens. `tests/support/pinned.py` wrote each folder."""

import importlib
import json
import pkgutil
import shutil
from datetime import UTC
from pathlib import Path

import numpy as np
import pytest

from authcore import Engine, Signal, load_profile
from authcore.access.context import Actor, SiteContext, account_of
from authcore.admin.audit import AuditLog
from authcore.admin.backups import Restore
from authcore.admin.people import PeopleAdmin
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.settings import Site
from authcore.store import integrity, people
from authcore.store.database import FORMAT_VERSION
from authcore.store.kinds import SiteRecords
from authcore.store.records import REFERENCES, Records, Reference

FORMATS = Path(__file__).parents[2] / "formats"


class Pinned:
    """A copy of one format's folder, at the time when it was made."""

    def __init__(self, folder, format):
        self.format = format
        self.folder, self.home = folder, folder / "home"
        self.facts = json.loads((folder / "facts.json").read_text())

    def open(self, home=None, passphrase=None):
        site = Site.load(home or self.home)
        context = SiteContext.open(site, passphrase, lambda: self.facts["time"])
        context.actor = Actor("a test", "admin")
        return context

    def verify(self, context, person, probe, **factors):
        with np.load(self.folder / "probes.npz") as probes:
            signal = Signal(probes[probe].astype(float), float(probes["rate_hz"]))
        return Engine(context, load_profile()).verify(person, signal, **factors)


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def pinned(request, tmp_path):
    return Pinned(shutil.copytree(FORMATS / str(request.param), tmp_path / "pinned"), request.param)


def within(recorded, found):
    """`found`, without the fields that later versions have added."""
    return [{key: now[key] for key in then} for then, now in zip(recorded, found, strict=True)]


def test_people_and_audit_read_as_they_were_written(pinned):
    with pinned.open() as context:
        listed = [listing.to_json(UTC) for listing in PeopleAdmin(context).everyone()]
        entries, chain = AuditLog(context).latest(AuditFilter(), None), AuditLog(context).verify()
        assert context.store.head_file.read().sequence == entries[-1]["sequence"]
    assert within(pinned.facts["people"], listed) == pinned.facts["people"]
    assert within(pinned.facts["audit"], entries) == pinned.facts["audit"]
    assert (chain.entries, chain.devices, chain.problems) == (len(entries), 1, ())


def declared(sort):
    """Every kind of record of that sort, wherever it is declared."""
    names = [
        module.name
        for package in map(
            importlib.import_module, ("authcore.access", "authcore.admin", "authcore.store")
        )
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return {
        value.kind: value for value in values if isinstance(value, sort) and value.kind != "rules"
    }


def test_every_record_opens_as_its_kind_and_the_latest_format_pins_every_kind(pinned):
    with pinned.open() as context, context.store.transaction("read") as tx:
        integrity.check(tx)
        accounts = list(people.everyone(tx))
        opened = {name: len(kind.all(tx)) for name, kind in declared(SiteRecords).items()} | {
            name: sum(len(kind.get(tx, account, "ecg")) for account in accounts)
            for name, kind in declared(Records).items()
        }
        stored = (
            "SELECT kind FROM site_records WHERE kind NOT IN ('rules', 'manifest') "
            "UNION ALL SELECT kind FROM records"
        )
        assert sum(opened.values()) == len(tx.connection.rows(stored))
    if pinned.format == FORMAT_VERSION:
        assert [name for name, count in opened.items() if not count] == []


@pytest.mark.parametrize("model", ["as stored", "an earlier one"])
def test_person_is_verified_and_a_stranger_and_a_replay_are_not(pinned, model):
    with pinned.open() as context:
        if model == "an earlier one":  # Then only the stored beats can let them in.
            with context.store.transaction("exclusive") as tx:
                ada = account_of(tx, "ada")
                (number,) = REFERENCES.get(tx, ada, "ecg")
                REFERENCES.update(tx, ada, "ecg", number, Reference("earlier", bytes(12)))
        assert pinned.verify(context, "ada", "stranger").outcome == "reject"
        assert pinned.verify(context, "ada", "ada", pin="2468").reason == "match"
        assert pinned.verify(context, "José", "used").reason.startswith("replayed")
        assert AuditLog(context).verify().problems == ()


@pytest.mark.parametrize("secret", ["passphrase", "recovery_key"])
def test_typed_secret_opens_the_store_and_the_backup(pinned, secret):
    (pinned.home / "authcore.key").unlink()
    typed, site = pinned.facts[secret], Site.load(pinned.home)
    with pinned.open(passphrase=typed) as context:
        assert PeopleAdmin(context).count() == len(pinned.facts["people"])
    checked = Restore(SiteContext.unopened(site), pinned.folder / "backup", None, typed)
    assert checked.file.created == pinned.facts["time"]


def test_backup_from_before_an_upgrade_undoes_nothing(pinned):
    with pinned.open() as context:
        restore = Engine(context).store.check_backup(pinned.folder / "backup")
        assert restore.apply(pinned.facts["time"]) == len(pinned.facts["people"])


def test_backup_restores_on_a_new_machine(pinned, tmp_path, database_url):
    new = tmp_path / "new"
    new.mkdir()
    store = f'[store]\nurl = "{database_url}"\n' if database_url else ""
    (new / "authcore.toml").write_text(f'[site]\ndoor = "lab"\ntimezone = "Europe/Oslo"\n{store}')
    key_file, backup = pinned.home / "authcore.key", pinned.folder / "backup"
    checked = Restore(SiteContext.unopened(Site.load(new)), backup, key_file, None)
    assert checked.apply(pinned.facts["time"]) == len(pinned.facts["people"])
    with pinned.open(new) as context:
        assert pinned.verify(context, "ada", "ada").accepted
        assert AuditLog(context).verify().problems == ()
