import pytest

from authcore import InputError, Refused
from authcore.errors import Forbidden, NotFound

DAY = 86400


def test_token_works_until_it_is_withdrawn(bench):
    tokens = bench.engine.tokens
    secret = tokens.add("till", "verifier")["token"]
    assert (tokens.find(secret).name, tokens.find(secret).role) == ("till", "verifier")
    assert [tokens.find(wrong) for wrong in (secret[:-1], "", "till", "\ud800")] == [None] * 4
    tokens.remove("TILL")
    assert tokens.find(secret) is None
    reasons = [entry["reason"] for entry in bench.entries() if entry["action"] == "token"]
    assert reasons == ["added till, as verifier", "withdrew TILL"]
    with pytest.raises(NotFound):
        tokens.remove("till")


def test_secret_is_kept_nowhere_even_for_the_holder_of_the_key(local):
    secret = local.engine.tokens.add("till", "verifier")["token"]
    with local.context.store.transaction("read") as tx:
        opened = [
            tx.keys.site.open(sealed, object, kind, id)
            for kind, id, sealed in tx.connection.rows("SELECT * FROM site_records")
        ]
    known = (opened, local.rows("site_records"), local.entries(), local.engine.tokens.everyone())
    assert "till" in repr(opened)
    assert secret not in repr(known)


def test_token_expires_after_its_last_day_and_a_clock_set_back_does_not_revive_it(local):
    tokens = local.engine.tokens
    secret = tokens.add("till", "verifier", "2031-03-04")["token"]
    local.time += 1.4 * DAY
    assert tokens.find(secret)
    local.time += 0.2 * DAY
    assert tokens.find(secret) is None
    local.context.record("kiosk")
    local.time -= DAY
    assert tokens.find(secret) is None
    assert tokens.everyone()[0]["expired"]


def test_token_outlives_a_rotation_of_the_key(local):
    secret = local.engine.tokens.add("till", "verifier")["token"]
    local.engine.keys.rotate()
    assert local.engine.tokens.find(secret)


def test_bad_names_roles_and_dates_are_refused(local):
    tokens = local.engine.tokens
    tokens.add("till", "verifier")
    for arguments in (
        ("", "admin"),
        ("a", "root"),
        ("a", "admin", "2000-01-01"),
        ("a", "admin", ""),
    ):
        with pytest.raises(InputError):
            tokens.add(*arguments)
    with pytest.raises(Refused, match="another name"):
        tokens.add("Till", "admin")
    assert len(tokens.everyone()) == 1


@pytest.mark.parametrize("role", ["enroller", "auditor", "verifier"])
def test_only_an_admin_changes_tokens_and_accounts(local, role):
    engine = local.engine.acting_as("ann", role)
    for work in (
        lambda: engine.tokens.add("mine", "admin"),
        lambda: engine.tokens.remove("till"),
        lambda: engine.logins.add("root", "ann"),
        lambda: engine.logins.remove("root"),
    ):
        with pytest.raises(Forbidden):
            work()


def test_account_follows_a_rename_and_goes_with_its_person(bench):
    bench.enroll("a", "b")
    logins = bench.engine.logins
    logins.add("ada", "a")
    with pytest.raises(Refused, match="logins remove ada"):
        logins.add("ada", "b")
    bench.roster.set("a", name="c")
    bench.roster.set("b", name="a")
    assert (logins.person_of("ada"), logins.person_of("Ada")) == ("c", None)
    assert bench.roster.export("c")["logins"] == ["ada"]
    bench.engine.remove("c")
    bench.enroll("c")
    assert (logins.person_of("ada"), logins.everyone()) == (None, [])
    assert not bench.rows("site_records", "kind = 'login'")
    assert "ada" not in repr(bench.entries())
