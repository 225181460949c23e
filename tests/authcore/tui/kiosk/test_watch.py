import dataclasses
import json

import pytest

from authcore import AuthcoreError, InputError, PluginError, Refused
from authcore.access.kiosks import RELEASE_WITHIN_S, SILENT_S
from authcore.admin import doors
from authcore.engine import Engine
from authcore.errors import Unreachable
from authcore.policy.audit_filter import AuditFilter
from authcore.store.kinds import RELEASES, Release, door_id
from harness.proxy import Cable
from support.kiosks import Doorway, appending_to, eventually
from support.sites import FAR, Bench, score_at


class Inbox:
    """An output that subscribes to alerts, and what it has been sent."""

    def __init__(self, file):
        self.file, self.output = file, {**appending_to(file), "on": ["alert"]}

    def __call__(self, *fields):
        lines = self.file.read_text().splitlines() if self.file.exists() else []
        return [tuple(json.loads(line)[field] for field in fields) for line in lines]


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path / "alerts")


def device(bench, *outputs, door=None, home=None):
    context = bench.other_device(home) if home else bench.context
    here = dataclasses.replace(context.site.door, door=door or "main")
    site = dataclasses.replace(context.site, outputs=outputs, door=here)
    return Engine(dataclasses.replace(context, site=site), bench.profile)


def opening(opened):
    return lambda decision: opened.append(decision) or []


def running(doorway):
    eventually(lambda: doorway.bench.engine.doors.all()[0].state == "running")
    return doorway.bench.engine.doors


def test_release_opens_once_and_is_an_entry_by_its_operator(doorway):
    with doorway.running():
        running(doorway)
        assert doorway.bench.engine.acting_as("olga", "admin").doors.release("MAIN") == "main"
        assert [(sent["code"], sent["person"]) for sent in doorway.sent] == [("release", None)]
    with doorway.running():
        assert doorway.visit("ada").kind == "granted"
    report = doorway.bench.audit.report(AuditFilter())
    assert [(e.who, e.operator) for e in report.entries] == [("(released)", "olga"), ("ada", None)]
    assert len(doorway.sent) == 2
    assert not doorway.bench.audit.verify().problems


def test_release_that_no_kiosk_takes_is_withdrawn(local, monkeypatch):
    monkeypatch.setattr(doors, "RELEASE_WITHIN_S", 0.05)
    with pytest.raises(Refused, match="No kiosk"):
        local.engine.doors.release("main")
    local.engine.kiosk_link().report(None)
    with pytest.raises(AuthcoreError, match="stays shut"):
        local.engine.doors.release("main")
    assert local.rows("site_records", "kind = ?", "release") == []
    assert local.entries()[-1]["outcome"] == "error"


@pytest.mark.parametrize("case", ["in time", "frozen", "restarted", "restored", "locked down"])
def test_release_is_taken_by_one_kiosk_at_once_or_never(bench, case):
    opened, takers = [], [bench.engine.kiosk_link() for _ in range(2)]
    for taker in takers if case != "restarted" else ():
        taker.take_release(opening(opened))
    with bench.context.store.transaction("exclusive") as tx:
        asked = bench.time - 3600 * (case == "restored")
        RELEASES.put(tx, door_id(tx, "main"), Release(b"1", asked, "cli", None))
    bench.time += RELEASE_WITHIN_S + 1 if case == "frozen" else 1
    if case == "locked down":
        bench.engine.doors.lock_down(None)
    for taker in takers * 2:
        taker.take_release(opening(opened))
    assert len(opened) == len(bench.entries(outcome="accept")) == (case == "in time")


def test_failed_output_is_told_and_is_no_entry(doorway):
    doorway.outputs = [{"use": "command", "argv": ["false"]}]
    with doorway.running():
        eventually(lambda: doorway.bench.engine.doors.all()[0].version)
        with pytest.raises(PluginError, match="may not have opened"):
            doorway.bench.engine.doors.release("main")
        doorway.visit("ada")
    report = doorway.bench.audit.report(AuditFilter())
    assert (report.entries, [e.who for e in report.unopened]) == ([], ["(released)", "ada"])


def test_lockdown_shows_at_the_kiosk_and_answers_every_id_alike(doorway):
    with doorway.running() as kiosk:
        admin = running(doorway)
        admin.lock_down(None)
        assert eventually(lambda: kiosk.view().verdict).headline == "This door is locked down"
        with pytest.raises(Refused, match="--force"):
            admin.release("main")
        assert doorway.visit("ada") == doorway.visit("nobody")
        assert (doorway.hands.opened, doorway.failures(), doorway.sent) == (0, 0, [])
        admin.release("main", force=True)
    assert [sent["code"] for sent in doorway.sent] == ["release"]


def test_lost_badge_looks_unknown_at_the_kiosk_and_raises_an_alert(doorway, inbox):
    doorway.outputs.append(inbox.output)
    doorway.policy["step_up_fmr"] = 0
    doorway.bench.roster.set("ada", badge="4711")
    doorway.bench.roster.lose_badge("ada")
    with doorway.running():
        assert doorway.visit("4711") == doorway.visit("4799")
        assert doorway.hands.opened == 2
    assert inbox("outcome", "kind", "person") == [("alert", "lost_badge", "ada")]
    assert doorway.sent == []


def test_each_lock_is_one_alert_and_an_accept_at_the_fifth_try_is_none(local, inbox, monkeypatch):
    engine = device(local, inbox.output)
    local.enroll("a")
    for tries, last_is_a in ((4, True), (7, False)):
        with monkeypatch.context() as patch:
            score_at(patch, FAR)
            for _ in range(tries):
                engine.verify("a", local.fresh("a"))
        assert engine.verify("a", local.fresh("a")).accepted == last_is_a
    engine.alerts.wait()
    assert inbox("kind", "person", "reason") == [("lockout", "a", "5 failures in a row.")]


def test_lasting_problems_are_raised_once_each(doorway, inbox, monkeypatch):
    doorway.outputs.append(inbox.output)

    def away(*_):
        raise Unreachable("The server is away.")

    with doorway.running(outage_s=2) as kiosk:
        doorway.bench.time -= 3600
        kiosk._door._sensor_problem = "It is unplugged."
        monkeypatch.setattr(kiosk._door._link, "take_release", away)
        eventually(lambda: ("outage",) in inbox("kind"))
    assert sorted(inbox("kind")) == [("clock",), ("outage",), ("sensor",)]
    assert doorway.sent == []


def test_offline_door_raises_its_outage_and_takes_no_late_release(
    tmp_path, postgresql, data, inbox, monkeypatch
):
    url = postgresql.new_database()
    with Cable(url) as cable:
        doorway = Doorway(bench := Bench(tmp_path / "home", cable.url), data)
        bench.configure("store", offline_hours=1)
        doorway.outputs.append(inbox.output)
        site = dataclasses.replace(bench.context.site, database=url, offline_hours=0)
        site = dataclasses.replace(site, state_folder=tmp_path / "desk")
        with Engine.at(site, clock=bench.clock) as desk, doorway.running(outage_s=1):
            eventually(lambda: desk.doors.all()[0].state == "running")
            desk.doors.release("main")
            cable.freeze()
            eventually(inbox)
            with monkeypatch.context() as patch:
                patch.setattr(doors, "RELEASE_WITHIN_S", 0.1)
                with pytest.raises(AuthcoreError, match="stays shut"):
                    desk.doors.release("main")
            assert doorway.visit("ada").kind == "granted"
            cable.mend()
            eventually(lambda: len(desk.audit.report(AuditFilter()).entries) == 2)
            desk.doors.release("main")
            assert not desk.audit.verify().problems
    assert [sent["code"] for sent in doorway.sent] == ["release", "match", "release"]
    assert set(inbox("kind")) == {("outage",)}


def test_silent_door_is_raised_once_for_the_site_and_not_for_an_outage(bench, inbox, tmp_path):
    lab = device(bench, door="lab", home=tmp_path / "lab")
    reporter, others = lab.kiosk_link(), [device(bench, inbox.output) for _ in range(2)]
    watches = [engine.kiosk_link() for engine in others]

    def passing(seconds):
        for _ in range(seconds // 30):
            bench.time += 30
            for watch, engine in zip(watches, others, strict=True):
                watch.watch_others()
                engine.alerts.wait()
        return inbox("kind", "door")

    reporter.report(None)
    assert passing(SILENT_S - 30) == []
    for watch in watches:
        watch.forget_others()
    assert passing(SILENT_S - 30) == []
    assert passing(SILENT_S) == [("silent_door", "lab")]
    reporter.report(None)
    bench.time += SILENT_S + 1
    for engine in others:
        assert [(each.door, each.state) for each in engine.doors.check()] == [("lab", "silent")]
        engine.alerts.wait()
    assert len(inbox()) == 2
    lab.close()


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ({"use": "gpio", "pin": 17, "active": "high", "on": ["lockout"]}, "takes no alerts"),
        ({"use": "osdp", "port": "/p", "key_file": "/k", "on": ["alert"]}, "takes no alerts"),
        ({"use": "command", "argv": ["true"], "on": ["accept", "outage"]}, "might open its door"),
    ],
)
def test_no_alert_can_be_routed_to_what_opens_a_door(local, output, cause):
    engine = device(local, output)
    with pytest.raises(InputError, match=cause):
        engine.outputs.connect()
    for kind in ("lockout", "outage"):
        engine.alerts.send(kind, "It happened.")
    engine.alerts.close()
    assert engine.alerts.undelivered()
    assert cause in local.entries()[-1]["reason"]


def test_undelivered_alert_is_audited_without_the_name(local):
    engine = device(local, {"use": "command", "argv": ["false"], "on": ["lockout"]})
    local.roster.add("false")
    engine.alerts.send("lockout", "5 failures in a row.", person=local.id_of("false"))
    engine.alerts.wait()
    entry = local.entries()[-1]
    assert (entry["action"], entry["outcome"], "false" in entry["reason"]) == (
        "alert",
        "error",
        False,
    )
