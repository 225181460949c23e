"""A door has one kiosk, on one device, and only an admin changes which."""

import contextlib
import shutil

import pytest

from authcore import Engine, InputError, Refused
from authcore.errors import Forbidden
from authcore.policy.settings import Site
from authcore.store.kinds import RELEASES, Release, door_id


def run_kiosk(home):
    """Start and stop a kiosk, as far as the store can tell."""
    with Engine.open(home) as engine, contextlib.closing(engine.kiosk_link()) as reporter:
        reporter.report(None)


def write_name(home, name):
    Site.load(home).edit("site", "door", name)


def kiosks(bench):
    return [each.door for each in bench.engine.doors.all() if each.state != "no kiosk"]


@pytest.fixture
def lab(bench, tmp_path):
    """The home of a further door, whose kiosk has run."""
    bench.engine.doors.add("lab", tmp_path / "lab")
    run_kiosk(tmp_path / "lab")
    return tmp_path / "lab"


def test_added_door_has_its_own_key_and_the_sites_people(bench, lab):
    bench.enroll("a")
    assert (lab / "authcore.key").read_bytes() != (bench.home / "authcore.key").read_bytes()
    assert "lab" in [slot.label for slot in bench.engine.keys.slots()]
    with Engine.open(lab) as door:
        decision = door.verify("a", bench.fresh("a"))
    assert (decision.accepted, decision.door) == (True, "lab")


def test_added_site_file_can_take_the_manuals_lines(lab):
    file = lab / "authcore.toml"
    assert "offline_hours" not in file.read_text()
    file.write_text(file.read_text() + "[policy]\nfmr = 0.0001\n")
    assert Site.load(lab).own_policy == {"fmr": 0.0001}


def test_adding_overwrites_nothing_and_repeats_no_name(local, tmp_path):
    local.engine.doors.add("lab", tmp_path / "lab")
    local.engine.device.set_outputs(["command:true"])
    for name in ("LAB", "main"):
        with pytest.raises(Refused, match="already"):
            local.engine.doors.add(name, tmp_path / "other")
    with pytest.raises(InputError, match="exists already"):
        local.engine.doors.add("side", tmp_path / "lab")
    assert len(local.engine.keys.slots()) == 2


def test_renamed_site_file_escapes_no_lockdown(bench, lab):
    bench.enroll("a")
    bench.engine.doors.lock_down(["lab"])
    write_name(lab, "side")
    with pytest.raises(Refused, match="is the kiosk of lab"):
        run_kiosk(lab)
    with Engine.open(lab) as door:
        assert door.verify("a", bench.fresh("a")).code == "renamed_door"
        with pytest.raises(Refused, match="locked down"):
            door.device.name_door("side")


def test_deleting_the_devices_identity_escapes_nothing(lab):
    for file in lab.glob("chain-*"):
        file.unlink()
    with pytest.raises(Refused, match="door taken"):
        run_kiosk(lab)
    write_name(lab, "side")
    with pytest.raises(Refused, match="is the kiosk of lab"):
        run_kiosk(lab)


def test_only_an_admin_renames_a_door(bench, lab):
    with Engine.open(lab) as door:
        with pytest.raises(Forbidden):
            door.acting_as("eve", "enroller").device.name_door("side")
        door.acting_as("olga", "admin").device.name_door("side")
    run_kiosk(lab)
    assert kiosks(bench) == ["side"]


def test_second_computer_gets_the_name_only_once_the_first_is_forgotten(bench, lab, tmp_path):
    new = shutil.copytree(lab, tmp_path / "new", ignore=shutil.ignore_patterns("chain-*"))
    with pytest.raises(Refused, match="--forget-kiosk lab"):
        run_kiosk(new)
    bench.engine.doctor.forget_kiosk("LAB")
    run_kiosk(new)
    with pytest.raises(Refused, match="door taken"):
        run_kiosk(lab)
    assert kiosks(bench) == ["lab"]


def test_copy_of_a_doors_folder_is_not_that_door(lab, tmp_path):
    with pytest.raises(Refused, match="door taken"):
        run_kiosk(shutil.copytree(lab, tmp_path / "copy"))


def test_clone_of_a_disk_that_has_run_since_is_refused(lab, tmp_path):
    clone = shutil.copytree(lab, tmp_path / "image")
    run_kiosk(lab)
    shutil.rmtree(lab)
    clone.rename(lab)
    for _ in range(2):  # Its service restarts it.
        with pytest.raises(Refused, match="copy of this device's disk"):
            run_kiosk(lab)


def test_one_device_runs_one_kiosk(local):
    with contextlib.closing(local.engine.kiosk_link()) as first:
        first.report(None)
        with pytest.raises(Refused, match="running already"):
            run_kiosk(local.home)
    run_kiosk(local.home)


def test_release_is_not_taken_by_another_device_of_that_name(bench, lab, tmp_path):
    other = shutil.copytree(lab, tmp_path / "other", ignore=shutil.ignore_patterns("chain-*"))
    opened = {other: [], lab: []}
    with contextlib.ExitStack() as stack:
        takers = {}
        for home in opened:
            engine = stack.enter_context(Engine.at(Site.load(home), clock=bench.clock))
            takers[home] = engine.kiosk_link()
            takers[home].take_release(pytest.fail)
        with bench.context.store.transaction("exclusive") as tx:
            RELEASES.put(tx, door_id(tx, "lab"), Release(b"1", bench.time, "cli", None))
        for home, taker in takers.items():
            taker.take_release(lambda decision, home=home: opened[home].append(decision) or [])
    assert (len(opened[other]), len(opened[lab])) == (0, 1)


def test_restore_leaves_one_kiosk(cli, tmp_path):
    cli("init")
    run_kiosk(tmp_path / "home")
    cli("backup", "b")
    run_kiosk(tmp_path / "home")
    assert cli("restore", "b", "--yes").code == 0
    run_kiosk(tmp_path / "home")
    assert [each["door"] for each in cli("doors", "--json").json] == ["main"]
