import collections
import json
import re
import sqlite3
import time

import pytest

from authcore.access.context import SiteContext
from authcore.admin import doctor
from authcore.admin.store import StoreAdmin
from authcore.policy.settings import Site
from authcore.store.kinds import KIOSK_STATUSES, KioskStatus

DAY = 86400


def names(cli, **where):
    return [person["name"] for person in cli("people", "list", "--json", **where).json]


@pytest.mark.parametrize("name", ["[/bold]", "José", "김민수", "%s {0}"])
def test_name_is_shown_as_text(site, recording, name):
    for command in (
        ["enroll", name, recording("b")],
        ["verify", name, recording("b", 1)],
        ["people", "list"],
        ["people", "show", name],
        ["audit", "list"],
        ["people", "remove", name],
    ):
        ran = site(*command)
        assert (ran.code, name in ran.out) == (0, True)
    assert site("people", "show", name).failed_with(4, name)


def test_details_are_set_and_cleared(site, recording):
    options = ["--badge", "0042", "--pin", "--doors", "main,lab", "--expires", "2999-01-01"]
    changed = site("people", "set", "a", *options, "--json", stdin="2468\n").json
    assert (changed["badge"], changed["has_pin"], changed["doors"]) == ("42", True, ["main", "lab"])
    assert site("verify", "a", recording("a", 1), "--pin", stdin="1111\n").code == 4
    assert site("people", "exempt", "a", "--until", "2999-01-01").code == 0
    assert site("verify", "a", "--badge", "42", "--pin", stdin="2468\n").code == 0
    assert site("people", "exempt", "a", "--end", "--json").json["status"] == "active"
    cleared = site("people", "set", "a", "--badge", "", "--no-pin", "--disable", "--json").json
    assert (cleared["badge"], cleared["has_pin"], cleared["status"]) == (None, False, "disabled")
    assert site("people", "set", "a", "--hours", "sometimes").failed_with(2, "Mon-Fri")


def test_badge_belongs_to_one_person(site, recording):
    site("enroll", "b", recording("b"))
    site("people", "set", "a", "--badge", "42")
    assert site("people", "set", "b", "--badge", "042").failed_with(4, "a's")


def test_export_gives_a_person_their_data_and_no_one_elses(site, recording):
    site("enroll", "other", recording("b"))
    site("verify", "a", recording("a", 1))
    ran = site("people", "export", "a")
    assert ran.json["modalities"]["ecg"]["templates"][0]["features"]
    assert [entry["action"] for entry in ran.json["audit"]] == ["enroll", "verify"]
    assert '"other"' not in ran.out


def test_imported_people_await_enrollment(site, recording, tmp_path):
    sheet = (
        "Staff\r\nName;Badge no.;Hours;Team\r\nJosé;007;;x\r\nb;8;Mon-Sun 00:00-24:00;y\r\n;;;\r\n"
    )
    (tmp_path / "staff.csv").write_bytes(sheet.encode("cp1252"))
    done = site("people", "import", "staff.csv", "--json").json
    assert (done["people"], done["ignored_columns"]) == (2, ["team"])
    assert site("people", "show", "José", "--json").json["status"] == "awaiting enrolment"
    assert site("verify", "b", recording("b")).code == 4
    assert site("enroll", "b", recording("b")).code == 0
    assert site("verify", "b", recording("b", 1), "--badge", "8").code == 0


def test_import_reports_every_bad_row_and_applies_none(site, tmp_path):
    rows = [
        "good,1,",
        "a,2,",
        "x,1,",
        ",3,",
        "y,1.2E+9,",
        "z,4,never",
        "good,5,",
        "w,6,Mon,Tue 08:00-09:00",
        "Total,21,",
        "```",
    ]
    (tmp_path / "staff.csv").write_text("\n".join(["name,badge,hours", *rows]))
    ran = site("people", "import", "staff.csv")
    assert (ran.code, re.findall(r"^  line (\d+)", ran.err, re.M)) == (2, [*map(str, range(3, 12))])
    assert names(site) == ["a"]


def test_broken_audit_chain_exits_5(site, tmp_path):
    assert site("audit", "verify", "--json").json["intact"]
    site("audit", "export", "log.jsonl")
    assert json.loads((tmp_path / "log.jsonl").read_text().splitlines()[1])["person"] == "a"
    connection = sqlite3.connect(tmp_path / "home/authcore.db", isolation_level=None)
    connection.execute("DELETE FROM audit WHERE sequence = 2")
    connection.close()
    ran = site("audit", "verify")
    assert (ran.code, "cut off" in ran.out) == (5, True)


def test_restore_warns_and_never_overwrites_silently(site):
    site("backup", "backup")
    site("people", "remove", "a")
    assert site("restore", "backup", "--check").code == 0
    refused = site("restore", "backup")
    assert (refused.code, "--force" in refused.err, names(site)) == (4, True, [])
    assert site("restore", "a0.csv", "--yes").failed_with(2, "not an authcore backup")
    assert (site("restore", "backup", "--yes", "--force").code, names(site)) == (0, ["a"])


def test_printed_recovery_key_replaces_a_lost_key_file(site, tmp_path):
    printed = re.search(r"(\w{4}-){7}\w{4}", site("key", "add-recovery").out)[0]
    site("key", "rotate")
    site("backup", "backup")
    (tmp_path / "home/authcore.key").unlink()
    assert site("people", "list").failed_with(5, "key recover")
    assert site("key", "recover", stdin=printed).code == 0
    assert [slot["kind"] for slot in site("key", "list", "--json").json] == ["recovery", "file"]
    assert site("restore", "backup", "--passphrase", stdin=printed, home="new").code == 0
    assert names(site) == names(site, home="new") == ["a"]


def test_passphrase_comes_from_the_environment(cli, monkeypatch):
    assert cli("init", "--passphrase", stdin="long enough\n").code == 0
    assert cli("people", "list").code == 5
    monkeypatch.setenv("AUTHCORE_PASSPHRASE", "long enough")
    assert (cli("key", "rotate").code, names(cli)) == (0, [])


def test_key_is_kept_apart_from_the_store_by_default(tmp_path, monkeypatch):
    monkeypatch.delenv("AUTHCORE_HOME")
    site = Site.load()
    assert site.database.parent != site.key_file.parent


def problems(cli, *options):
    ran = cli("doctor", "--json", *options)
    found = [f["check"] for f in ran.json["findings"] if f["status"] == "problem"]
    assert ran.code == (5 if found else 0)
    return found


def test_doctor_reports_the_sensor(site, tmp_path):
    (tmp_path / "home/authcore.toml").write_text('[sensor]\nuse = "replay:a0.csv"\nspeed = 500\n')
    assert re.search(r"replay \(replay\), \d+ Hz\n.*usable", site("doctor").out)
    assert problems(site) == []
    assert problems(site, "--sensor", f"serial:{tmp_path}/unplugged") == ["sensor"]


def test_doctor_fails_for_a_silent_kiosk(site, tmp_path):
    with (
        SiteContext.open(Site.load(tmp_path / "home")) as context,
        context.store.transaction("exclusive") as tx,
    ):
        KIOSK_STATUSES.put(tx, b"1", KioskStatus("front", time.time(), None))
        KIOSK_STATUSES.put(tx, b"2", KioskStatus("back", time.time() - 600, None))
        KIOSK_STATUSES.put(tx, b"3", KioskStatus("back", time.time() + 3600, None))
    assert problems(site) == ["kiosk", "kiosk"]
    assert problems(site, "--forget-kiosk", "back") == []


def test_doctor_fails_for_a_low_disk(site, monkeypatch):
    monkeypatch.setattr(
        doctor.shutil, "disk_usage", lambda _: collections.namedtuple("Usage", "free")(10**6)
    )
    assert problems(site) == ["disk"]


def test_doctor_finds_a_stale_backup_and_a_strangers_tries(local, tmp_path):
    def found():
        return {f.check: f for f in local.engine.doctor.store()}

    local.enroll("a")
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    local.time += 6 * DAY
    assert (found()["backup"].status, "people" in found()) == ("ok", False)
    local.time += 2 * DAY
    for _ in range(3):
        local.visit("b", claimed="a")
    assert found()["backup"].status == "problem"
    assert (
        "a: the latest tries were unlike their enrolment; if it was them"
        in found()["people"].detail
    )
    local.roster.set("a", badge="4711")
    assert "people" not in found()


def test_clock_that_was_set_forward_by_mistake_can_be_trusted_again(local):
    local.enroll("a")
    local.roster.set("a", expires="2031-12-31")
    local.time += 999 * DAY
    local.context.record("anything")
    local.time -= 999 * DAY
    assert "clock" in [finding.check for finding in local.engine.doctor.store()]
    assert local.visit("a").outcome == "refused"
    local.engine.doctor.trust_clock()
    assert local.visit("a").accepted


def test_renamed_person_keeps_their_enrollment(site, recording):
    site("enroll", "b", recording("b"))
    assert site("people", "set", "a", "--name", "b").failed_with(4, "already")
    assert site("people", "set", "a", "--name", "Ada L", "--json").json["name"] == "Ada L"
    assert [site("verify", name, recording("a", 1)).code for name in ("a", "Ada L")] == [4, 0]


@pytest.mark.parametrize(
    "arguments",
    [
        ["people", "set", "a", "--doors", "a\udcff"],
        ["people", "set", "a", "--doors", ","],
        ["key", "add-file", "door.key", "--label", "a\udcff"],
        ["enroll", "b", "a0.csv", "--consent", "x" * 1001],
        ["enroll", "b", "a0.csv", "--consent", " "],
    ],
)
def test_unfit_text_is_not_stored(site, tmp_path, arguments):
    assert site(*arguments).failed_with(2)
    assert not (tmp_path / "door.key").exists()


def test_altered_log_is_still_exported_but_exits_5(site, tmp_path):
    connection = sqlite3.connect(tmp_path / "home/authcore.db", isolation_level=None)
    connection.execute("UPDATE audit SET time_ms = 'soon', device = 7 WHERE sequence = 1")
    connection.close()
    for command in ("list", "export"):
        ran = site("audit", command)
        assert (ran.code, "damaged" in ran.out, "enroll" in ran.out) == (5, True, True)


def test_every_example_in_the_site_file_is_valid(site, tmp_path):
    path = tmp_path / "home/authcore.toml"
    text = re.sub(r"^# (?=\[|(?!url)\w+ = )", "", path.read_text(), flags=re.M)
    path.write_text(text.replace('["my_sensor"]', "[]"))
    assert Site.load(path.parent).outputs
    assert problems(site, "--no-sensor") == []


def test_doctor_fails_for_an_exposed_key_or_a_missing_site_file(site, tmp_path):
    (tmp_path / "home/authcore.key").chmod(0o644)
    (tmp_path / "home/authcore.toml").unlink()
    assert problems(site) == ["files", "files"]


def test_doctor_names_whoever_lacks_a_factor(site, tmp_path):
    (tmp_path / "home/authcore.toml").write_text('[policy]\nfactors = ["badge", "pin"]\n')
    site("people", "set", "a", "--badge", "42")
    assert re.findall(r"a: cannot get in without a (\w+)", site("doctor").out) == ["PIN"]


def test_searches_counted_while_the_clock_was_ahead_do_not_bar_for_good(local):
    local.configure("policy", identify_misses_per_5_min=1)
    local.enroll("a")
    local.time += 999 * DAY
    local.engine.identify(local.fresh("b"))
    local.time -= 999 * DAY
    local.engine.doctor.trust_clock()
    assert local.engine.identify(local.fresh("a")).accepted


def test_wrong_recovery_key_is_noticed_while_the_key_file_still_works(site):
    printed = site("key", "add-recovery", "--json").json["recovery_key"]
    site("backup", "backup")
    for command in (["restore", "backup", "--check", "--passphrase"], ["key", "recover"]):
        assert site(*command, stdin=printed[::-1]).failed_with(5, "does not open")
        assert site(*command, stdin=printed).code == 0


def test_audit_tells_an_exemption_from_its_end_and_holds_no_badge(site):
    site("people", "set", "a", "--badge", "4711", "--pin", stdin="2468\n")
    site("people", "exempt", "a", "--until", "2999-01-01")
    site("people", "exempt", "a", "--end")
    reasons = [entry["reason"][:23] for entry in site("audit", "list", "--json").json[2:]]
    assert reasons == ["badge set, pin set", "exempt_until 2999-01-01", "exempt_until cleared"]


def test_one_entry_and_one_person_are_singular(site, tmp_path):
    site("audit", "prune", "--before", "2999-01-01")
    assert "1 entry, chain intact" in site("doctor", "--no-sensor").out
    site("backup", tmp_path / "first.backup")
    assert "1 person" in site("audit", "list").out


def test_lists_show_times_and_flags_plainly(site):
    site("tokens", "add", "till", "--role", "verifier", "--expires", "2999-01-01")
    header, row = site("tokens", "list").out.splitlines()
    assert header.split() == ["name", "role", "created", "expires", "expired"]
    assert row.split()[-3:] == ["2999-01-01", "23:59:59", "no"]


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_warning_about_a_change_is_printed_once(site, form):
    ran = site("groups", "add", "lab", "--doors", "mian", *form)
    assert ran.err.count("did you mean main?") == 1
