import pytest

from authcore import InputError, Refused
from authcore.errors import Forbidden
from authcore.policy.audit_filter import AuditFilter
from support.simulated import heartbeat

SECRET = "correct horse"
WORK = {
    "verify": lambda engine, _: engine.verify("a", heartbeat("b", 0, 4)),
    "list people": lambda engine, _: engine.people(),
    "set a badge": lambda engine, _: engine.roster.set("a", badge="7"),
    "enrol": lambda engine, _: engine.enroll("b", heartbeat("b", 0, 8)),
    "invite": lambda engine, _: engine.invite("c"),
    "export": lambda engine, _: engine.roster.export("a"),
    "read the audit": lambda engine, _: engine.audit.latest(AuditFilter(), 1),
    "exempt": lambda engine, _: engine.roster.set("a", exempt_until=""),
    "set the policy": lambda engine, _: engine.policy.set(fmr=0.01),
    "calibrate": lambda e, _: e.calibration.apply(e.calibration.shipped(), confirmed=True),
    "trust the clock": lambda engine, _: engine.doctor.trust_clock(),
    "prune": lambda engine, _: engine.audit.prune("2000-01-01"),
    "back up": lambda engine, folder: engine.store.back_up(folder / "backup"),
    "restore": lambda engine, folder: engine.store.check_backup(folder / "earlier"),
    "add a key": lambda engine, _: engine.keys.add_recovery_key(""),
    "add an operator": lambda engine, _: engine.operators.add("new", "admin", SECRET),
    "add a person": lambda engine, _: engine.roster.add("d"),
    "pass a visitor": lambda engine, _: engine.invitations.visitor("e"),
    "invite many": lambda engine, _: engine.invitations.batch(None, 60),
    "list staff": lambda engine, _: engine.staff.export(),
    "list doors": lambda engine, _: engine.doors.all(),
    "report": lambda engine, _: engine.audit.report(AuditFilter()),
    "add a group": lambda engine, _: engine.groups.add("lab"),
    "add a holiday": lambda engine, _: engine.holidays.add("2031-12-25"),
    "lock down": lambda engine, _: engine.doors.lock_down(None),
    "lift": lambda engine, _: engine.doors.lift(None),
    "remove": lambda engine, _: engine.remove("a"),
}
PEOPLE = {"verify", "list people", "set a badge", "enrol", "invite", "export", "remove"}
PEOPLE |= {"add a person", "pass a visitor", "invite many", "list staff", "list doors"}


@pytest.fixture
def root(local, tmp_path):
    local.enroll("a")
    local.engine.store.back_up(tmp_path / "earlier")
    local.recovery_key = local.engine.keys.add_recovery_key("")[1]
    local.engine.operators.add("root", "admin", SECRET)
    return local.engine.sign_in("Root", SECRET)


@pytest.mark.parametrize(
    ("role", "allowed"),
    [
        (None, {"verify"}),
        ("verifier", {"verify"}),
        ("auditor", {"list people", "read the audit", "list staff", "list doors", "report"}),
        ("enroller", PEOPLE),
        ("admin", set(WORK)),
    ],
)
def test_a_role_allows_its_work_and_no_other(local, root, tmp_path, role, allowed):
    engine, done = local.engine, set()
    if role:
        root.operators.add("ann", role, SECRET)
        engine = engine.sign_in("ann", SECRET)
    for name, work in WORK.items():
        try:
            work(engine, tmp_path)
        except Forbidden:
            continue
        done.add(name)
    assert done == allowed


def test_audit_says_who_changed_what_and_forgets_the_values_with_the_person(root):
    root.roster.set("a", badge="41")
    root.roster.set("a", badge="42", pin="2468")
    (entry,) = root.audit.latest(AuditFilter(), 1)
    assert (entry["operator"], entry["via"]) == ("root", "api")
    assert entry["changes"] == [
        {"field": "badge", "from": "41", "to": "42"},
        {"field": "pin", "from": None, "to": "a PIN"},
    ]
    root.remove("a")
    sets = [e for e in root.audit.latest(AuditFilter(), None) if e["action"] == "set"]
    assert [(e["operator"], e["changes"]) for e in sets] == [("root", [])] * 2


def test_there_is_always_an_admin(local):
    with pytest.raises(Refused, match="no admin"):
        local.engine.operators.add("ann", "auditor", SECRET)
    with pytest.raises(InputError, match="8 to"):
        local.engine.operators.add("root", "admin", "short")
    local.engine.operators.add("root", "admin", SECRET)
    admin = local.engine.sign_in("root", SECRET).operators
    for change in (lambda: admin.remove("root"), lambda: admin.set("root", role="auditor")):
        with pytest.raises(Refused, match="no admin"):
            change()


def test_change_to_an_operator_binds_them_at_once(local, root):
    root.operators.add("ann", "admin", SECRET)
    ann = local.engine.sign_in("ann", SECRET)
    root.operators.set("ann", role="auditor")
    with pytest.raises(Forbidden, match="auditor"):
        ann.operators.set("ann", role="admin")
    with pytest.raises(Forbidden, match="auditor"):
        ann.operators.set("root", secret="taken over")
    ann.operators.set("ann", secret="one of her own")
    ann = local.engine.sign_in("ann", "one of her own")
    root.operators.remove("ann")
    with pytest.raises(Forbidden, match="sign in again"):
        ann.people()


def test_wrong_secrets_are_audited_and_lock(local, root):
    for name in ["nobody", *["root"] * 5]:
        with pytest.raises(Forbidden, match="name or secret is wrong"):
            local.engine.sign_in(name, "a wrong guess")
    with pytest.raises(Forbidden, match="wait 30 s"):
        local.engine.sign_in("root", SECRET)
    local.time += 30
    refused = local.engine.sign_in("root", SECRET).audit.latest(
        AuditFilter(outcome="refused"), None
    )
    assert [entry["action"] for entry in refused] == ["sign-in"] * 7


def test_only_the_recovery_key_replaces_a_lost_secret(local, root):
    root.keys.add_passphrase("the door's passphrase", "")
    with pytest.raises(Forbidden, match="recovery keys"):
        local.engine.operators.recover("root", "the door's passphrase", "a new secret")
    local.engine.operators.recover("root", local.recovery_key, "a new secret")
    assert local.engine.sign_in("root", "a new secret").people() == ["a"]


def test_command_line_signs_in(root, cli, monkeypatch):
    assert cli("people", "list").failed_with(4, "--operator")
    assert cli("--operator", "root", "people", "list", stdin="wrong\n").failed_with(4, "wrong")
    monkeypatch.setenv("AUTHCORE_OPERATOR", "root")
    monkeypatch.setenv("AUTHCORE_OPERATOR_SECRET", SECRET)
    assert [person["name"] for person in cli("people", "list", "--json").json] == ["a"]


def test_passphrase_alone_restores_nothing_over_a_site_with_operators(cli):
    phrase = "a long enough passphrase"
    assert cli("init", "--passphrase", stdin=phrase).code == 0
    with pytest.MonkeyPatch.context() as environment:
        environment.setenv("AUTHCORE_PASSPHRASE", phrase)
        assert cli("backup", "earlier").code == 0
        assert cli("operators", "add", "root", "--role", "admin", stdin=SECRET).code == 0
    restore = ("restore", "earlier", "--passphrase", "--yes", "--force")
    assert cli(*restore, stdin=phrase).failed_with(4, "sign in")
    assert cli("--operator", "root", *restore, stdin=f"{phrase}\n{SECRET}").code == 0


def test_unlocking_and_a_setting_are_audited_from_and_to(local):
    local.enroll("a")
    local.visit("b", "a")
    local.roster.unlock("a")
    local.engine.policy.set(fmr=0.01)
    assert [entry["changes"] for entry in local.entries()[-2:]] == [
        [{"field": "failures", "from": "1", "to": "0"}],
        [{"field": "fmr", "from": None, "to": "0.01"}],
    ]


def test_audit_says_who_imported_a_person_and_with_what(local, tmp_path):
    (staff := tmp_path / "staff.csv").write_text("name,badge\nWei Li,55\n")
    local.engine.acting_as("desk", "enroller").staff.import_file(staff)
    (entry,) = local.entries(person="Wei Li")
    assert (entry["action"], entry["operator"]) == ("add", "desk")
    assert entry["changes"] == [{"field": "badge", "from": None, "to": "55"}]


def test_unknown_role_is_named(local):
    with pytest.raises(InputError, match="no role owner"):
        local.engine.acting_as("ann", "owner")
