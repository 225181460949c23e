"""What an enroller may not do to someone whom an admin has given a log-in or an exemption."""

import pytest

from authcore.errors import Forbidden, Refused
from support.simulated import heartbeat


def staff_list(site, text):
    (path := site.home / "staff.csv").write_text(text)
    return path


TAKEOVERS = {
    "replace": lambda desk, _: desk.enroll("boss", heartbeat("thief"), replace=True),
    "add": lambda desk, _: desk.enroll("boss", heartbeat("thief"), add=True, override=True),
    "code": lambda desk, _: desk.invite("boss", replace=True),
    "codes": lambda desk, _: desk.invitations.batch(["boss"], 60, mode="replace"),
    "badge": lambda desk, _: desk.roster.set("boss", badge="2"),
    "pin": lambda desk, _: desk.roster.set("boss", pin="9999"),
    "name": lambda desk, _: desk.roster.set("boss", name="other"),
    "lost": lambda desk, _: desk.roster.lose_badge("boss", new="2"),
    "learned": lambda desk, _: desk.roster.confirm_learned("boss"),
    "import": lambda desk, site: desk.staff.import_file(
        staff_list(site, "name,badge\nboss,2\n"), update=True
    ),
}


def grant(site, kind):
    if kind == "log-in":
        site.engine.logins.add("root", "boss")
    else:
        site.roster.set("boss", exempt_until="2031-12-31")


@pytest.fixture
def desk(local):
    local.roster.add("boss", badge="1", pin="1234")
    return local.engine.acting_as("desk", "enroller")


@pytest.mark.parametrize("kind", ["log-in", "exemption"])
def test_changing_the_credentials_of_someone_with_a_grant_takes_an_admin(bench, kind):
    bench.roster.add("boss", badge="1", pin="1234")
    grant(bench, kind)
    before = bench.roster.get("boss").person
    for takeover in TAKEOVERS.values():
        with pytest.raises(Forbidden, match=f"boss has an? {kind}"):
            takeover(bench.engine.acting_as("desk", "enroller"), bench)
    assert bench.roster.get("boss").person == before
    assert bench.engine.acting_as("root", "admin").roster.set("boss", badge="2").person.badge == "2"


def test_enroller_may_stop_the_lost_badge_of_an_exempt_person_but_not_return_it(local, desk):
    grant(local, "exemption")
    assert desk.roster.lose_badge("boss").person.badge is None
    with pytest.raises(Forbidden):
        desk.roster.find_badge("1")


def test_enrollers_code_stops_working_at_a_grant_and_an_admins_does_not(local, desk):
    code, _ = desk.invite("boss")
    grant(local, "log-in")
    with pytest.raises(Refused):
        local.engine.enroll_invited(code, [heartbeat("thief")], "agreed")
    code, _ = local.engine.invite("boss")
    assert desk.enroll_invited(code, [heartbeat("boss")], "agreed").templates == 1


def test_enrollers_batch_leaves_out_someone_with_a_grant_and_says_so(local, desk):
    grant(local, "log-in")
    desk.roster.add("ada")
    issued = desk.invitations.batch(None, "8h")
    assert [each.person for each in issued] == ["ada"]
    assert "boss" in issued.warnings[0]


def test_log_in_follows_the_person_and_not_the_name(local, desk):
    grant(local, "log-in")
    local.roster.set("boss", name="former")
    desk.roster.add("boss")
    assert local.engine.logins.person_of("root") == "former"
    desk.remove("former")
    desk.roster.add("former")
    assert local.engine.logins.person_of("root") is None


def test_freeing_a_person_from_groups_takes_an_admin(local, desk):
    local.engine.groups.add("lab", doors=["lab"])
    for groups in (["lab"], []):
        desk.roster.set("boss", groups=groups)
        for free in ("", None):
            with pytest.raises(Forbidden, match="from groups"):
                desk.roster.set("boss", groups=free)
        with pytest.raises(Forbidden, match="from groups"):
            desk.staff.import_file(staff_list(local, "name,groups\nboss,any\n"), update=True)
    assert local.roster.set("boss", groups="").person.groups is None
