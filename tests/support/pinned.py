"""Writes a store, its key and its backup in today's format, for every later version to open.

`PYTHONPATH=tests python -m tests.support.pinned tests/formats/3` makes format 3's folder. Once a
format is released its folder never changes: a new format adds a folder, and a migration.

Everyone in it is simulated, and its key, passphrase and PIN guard nothing.
"""

import dataclasses
import json
import shutil
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from authcore import Engine, load_profile
from authcore.access import references
from authcore.access.context import Actor, SiteContext, account_of
from authcore.access.scoring import calibration_of
from authcore.admin.audit import AuditLog
from authcore.admin.people import PeopleAdmin
from authcore.admin.store import KeyAdmin, StoreAdmin
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.policy import KioskDevice
from authcore.policy.settings import Site
from authcore.store.kinds import (
    COPIES,
    KIOSK_STATUSES,
    RELEASES,
    CopyReport,
    KioskStatus,
    Release,
    door_id,
)
from authcore.store.records import CALIBRATIONS, TEMPLATES
from tests.support.simulated import flat, heartbeat

NOW = datetime(2026, 1, 5, 12, tzinfo=UTC).timestamp()
PASSPHRASE = "this guards nothing"
SETTINGS = """\
[site]
door = "lab"
timezone = "Europe/Oslo"

[policy]
fmr = 0.001
"""


def live_through(context):
    """Leave every kind of record and key slot behind. Gives the recovery key."""
    profile = load_profile()
    engine, roster, keys = Engine(context, profile), PeopleAdmin(context), KeyAdmin(context)
    AuditLog(context).prune("2027-01-01")
    for name in ("ada", "José", "gone"):
        engine.enroll(name, heartbeat(name, 0, 20), consent="simulated")
    engine.enroll("ada", heartbeat("ada", 1, 20), add=True, consent="simulated")
    roster.set("ada", badge="4711", pin="2468", doors="lab, main", hours="Mon-Fri 08:00-18:00")
    roster.set("ada", expires="2026-12-31", exempt_until="2026-01-06")
    roster.remove("gone")
    assert engine.identify(heartbeat("José", 1, 12)).person == "José"
    assert engine.verify("José", heartbeat("gone", 1, 12)).outcome == "reject"
    assert engine.verify("José", flat()).outcome == "retry"
    engine.invite("newcomer")
    engine.policy.set(retries_per_5_min=19)
    engine.groups.add("night shift", doors="lab", hours="Mon-Fri 22:00-06:00")
    engine.holidays.add("2026-05-17", name="a holiday", yearly=True)
    engine.doors.lock_down(["main"], force=True)
    roster.set("José", badge="1000")
    roster.lose_badge("José", new="1001")
    engine.logins.add("ada", "ada")
    engine.tokens.add("monitor", "auditor")
    keys.add_passphrase(PASSPHRASE, "desk")
    _, recovery_key = keys.add_recovery_key("safe")
    with context.store.transaction("exclusive") as tx:
        KIOSK_STATUSES.put(tx, door_id(tx, "lab"), KioskStatus("lab", NOW, None))
        tx.rules = tx.rules.with_kiosk(KioskDevice("lab", tx.head_file.read().device))
        edited = dataclasses.replace(profile, looks_s=(7.0,))  # So that it is never in force.
        CALIBRATIONS.put(tx, edited.digest.encode(), calibration_of(tx, profile))
        COPIES.put(tx, bytes(16), CopyReport("main", NOW, 24, (bytes(12),)))
        RELEASES.put(tx, door_id(tx, "main"), Release(bytes(16), NOW, "cli", None))
        ada = account_of(tx, "ada")
        day = TEMPLATES.get(tx, ada, "ecg")[0]
        references.learn(
            tx, ada, engine._station.recognizer, datetime.fromtimestamp(NOW, UTC).toordinal(), day
        )
    context.actor = Actor("root", "admin")
    engine.operators.add("root", "admin", PASSPHRASE)
    return recovery_key


def make(folder):
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch)
        (made / "home").mkdir()
        (made / "home/authcore.toml").write_text(SETTINGS)
        with SiteContext.create(Site.load(made / "home"), clock=lambda: NOW) as context:
            facts = {"time": NOW, "passphrase": PASSPHRASE, "recovery_key": live_through(context)}
            StoreAdmin(context).back_up(made / "backup")
            KeyAdmin(context).rotate()  # The backup now needs the key file's retired key.
            facts["people"] = [p.to_json(UTC) for p in PeopleAdmin(context).everyone()]
            facts["audit"] = AuditLog(context).latest(AuditFilter(), None)
        (made / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
        probes = {
            "ada": heartbeat("ada", 2, 20),
            "stranger": heartbeat("stranger", 0, 12),
            "used": heartbeat("José", 1, 12),
        }
        np.savez_compressed(
            made / "probes.npz",
            rate_hz=probes["ada"].rate_hz,
            **{name: probe.samples[0].astype(np.float16) for name, probe in probes.items()},
        )
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(made, folder)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if folder.exists() and not (folder / "facts.json").exists():
        sys.exit(f"{folder} holds something else; name a new folder.")
    make(folder)
