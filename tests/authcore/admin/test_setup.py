"""Setting a door up with no file edited by hand, and what `doctor` then says."""

import json
import sys
import tomllib

import pytest

from authcore import Engine, InputError, Refused
from authcore.policy.policy import SETTINGS, SiteRules
from support.kiosks import eventually


def saved(home):
    return tomllib.loads((home / "authcore.toml").read_text())


def said(engine, check):
    return " ".join(f.detail for f in engine.doctor.store() if f.check == check)


def test_one_command_makes_the_store_saves_the_door_and_opens_it_once(cli, tmp_path):
    opened = tmp_path / "the door"
    output = f"command:tee -a '{opened}'"
    ran = cli("doors", "setup", "lab", "--output", output, "--contact", "Ada on 4410")
    assert ran.code == 0
    file = saved(tmp_path / "home")
    assert file["site"] == {"door": "lab", "contact": "Ada on 4410"}
    assert file["outputs"] == [{"use": "command", "argv": ["tee", "-a", str(opened)]}]
    assert json.loads(opened.read_text())["code"] == "release"
    assert "# fmr" in (tmp_path / "home/authcore.toml").read_text()


def test_output_that_fails_its_test_is_a_problem(cli):
    ran = cli("doors", "setup", "--output", "command:false")
    assert (ran.code, "ended with status 1" in ran.out) == (5, True)


def test_test_opens_no_door_that_is_locked_down(local):
    local.engine.device.set_outputs(["command:true"])
    local.engine.doors.lock_down(None)
    with pytest.raises(Refused, match="lockdown"):
        local.engine.doctor.outputs()


def test_outputs_and_alerts_are_replaced_apart_and_typed(local):
    device = local.engine.device
    device.set_outputs(["command:true"])
    device.set_outputs(["mqtt:broker.example tls=false"], alerts=True)
    device.set_outputs(["gpio:17 active=high"])
    assert saved(local.home)["outputs"] == [
        {"use": "mqtt", "host": "broker.example", "tls": False, "on": ["alert"]},
        {"use": "gpio", "pin": 17, "active": "high"},
    ]


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("gpio:17", "active"),
        ("gpio:17 high", "OPTION=VALUE"),
        ("gpoi:17", "gpio"),
        ("command:'open", "quotation mark"),
    ],
)
def test_bad_output_is_explained_and_not_saved(local, spec, cause):
    with pytest.raises(InputError, match=cause):
        local.engine.device.set_outputs([spec])
    assert "outputs" not in saved(local.home)


def test_another_kind_of_sensor_drops_the_old_ones_options(local):
    local.engine.device.set_sensor("serial:/dev/ttyACM0", rate=250)
    local.engine.device.set_sensor("serial:/dev/ttyACM1")
    assert saved(local.home)["sensor"] == {"use": "serial:/dev/ttyACM1", "rate_hz": 250}
    local.engine.device.set_sensor("simulated:ada")
    assert saved(local.home)["sensor"] == {"use": "simulated:ada"}


def test_unit_starts_this_installation_and_may_write_to_its_store(cli, tmp_path):
    lines = cli("doors", "unit").out.splitlines()
    assert f"ExecStart={sys.executable} -m authcore --home {tmp_path}/home kiosk" in lines
    assert f"ReadWritePaths={tmp_path}/home" in lines
    assert not any("/var/lib/authcore" in line for line in lines)


def test_each_setting_has_choices_that_can_be_applied(local):
    policy = local.engine.policy
    assert set(policy.choices()) == set(SETTINGS)
    for name, setting in policy.choices().items():
        for choice in setting.choices:
            policy.set(**{name: choice.value})
            assert policy.choices()[name].in_force == choice.label
        policy.set(unset=[name])


def test_doctor_lists_who_lacks_a_badge_or_a_pin(local):
    local.enroll("neither", "badged", "both")
    local.roster.set("badged", badge="1")
    local.roster.set("both", badge="2", pin="271828")
    detail = said(local.engine, "credentials")
    assert "neither: cannot open a door" in detail
    assert "badged: no PIN to fall back on" in detail
    assert "both" not in detail


def test_doctor_suggests_the_fallback_at_an_upgraded_site_until_it_is_decided(local):
    assert "--step-up-fmr" not in said(local.engine, "policy")
    with local.context.store.transaction("exclusive") as tx:
        tx.rules = SiteRules(new_site=True, timezone="UTC")
    assert "policy set --step-up-fmr 0.05" in said(local.engine, "policy")
    local.engine.policy.set(step_up_fmr=0)
    assert said(local.engine, "policy") == ""


@pytest.fixture
def pager(local, tmp_path):
    """Alerts go to a file in this folder, which does not exist yet."""
    folder = tmp_path / "pager"
    local.engine.device.set_outputs([f"command:tee -a {folder}/alerts"], alerts=True)
    return folder


def test_failed_alert_survives_a_restart_and_shows_until_it_is_delivered(local, pager, cli):
    local.enroll("ada")
    with Engine.open(local.home) as engine:
        engine.alerts.send("lockout", "5 failures in a row.", person=local.id_of("ada"))
    (file,) = local.home.glob("alert-*")
    assert b'"ada"' not in file.read_bytes()
    findings = [
        (each["check"], each["status"]) for each in cli("doctor", "--json").json["findings"]
    ]
    assert ("alerts", "problem") in findings[:2]
    pager.mkdir()
    for _ in range(2):
        cli("doors", "check")
    assert json.loads((pager / "alerts").read_text())["person"] == "ada"
    assert "alerts" not in [each["check"] for each in cli("doctor", "--json").json["findings"]]


def test_running_program_retries_by_itself(local, pager, monkeypatch):
    monkeypatch.setattr("authcore.access.outputs._FIRST_RETRY_S", 0.02)
    with Engine.open(local.home) as engine:
        engine.alerts.send("outage", "The server is away.")
        engine.alerts.wait()
        pager.mkdir()
        eventually(lambda: not engine.alerts.undelivered())
    assert json.loads((pager / "alerts").read_text())["kind"] == "outage"


def test_waiting_alert_goes_to_the_output_that_replaced_the_broken_one(local, pager, tmp_path):
    with Engine.open(local.home) as engine:
        engine.alerts.send("outage", "The server is away.")
    local.engine.device.set_outputs([f"command:tee {tmp_path}/mended"], alerts=True)
    with Engine.open(local.home) as engine:
        engine.alerts.retry()
    assert json.loads((tmp_path / "mended").read_text())["kind"] == "outage"
