import stat

import pytest

from authcore import StoreError
from authcore.access.context import account_of
from authcore.policy.person import Person
from authcore.store import database, integrity
from authcore.store import people as stored_people
from authcore.store.keys import KeyFile, Sealer, Tampered
from authcore.store.records import TEMPLATES
from support.simulated import heartbeat
from support.sites import flipped


def test_database_shows_no_name_badge_pin_or_waveform(bench):
    bench.engine.enroll("Unmistakable Name", heartbeat("a"))
    bench.roster.set("Unmistakable Name", badge="8675309123", pin="19283746")
    bench.visit("a", "Unmistakable Name")
    bench.visit("a", "Mistyped Claim")
    bench.engine.invite("Invited Guest")
    with bench.context.store.transaction("read") as tx:
        template = TEMPLATES.get(tx, account_of(tx, "Unmistakable Name"), "ecg")[0]
    waveform = max((array.data for array in template.arrays.values()), key=len)[100:124]
    cells = [v for t in database.TABLES for r in bench.rows(t) for v in r.values()]
    stored = b"".join(cell if isinstance(cell, bytes) else str(cell).encode() for cell in cells)
    stored += b"".join(path.read_bytes() for path in bench.home.iterdir())
    for secret in (b"Unmistakable", b"Mistyped", b"Invited", b"8675309123", b"19283746", waveform):
        assert secret not in stored


def test_files_are_for_their_owner_only(local):
    local.enroll("a")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in local.home.iterdir()}
    del modes["authcore.toml"]  # The test wrote it.
    assert {"authcore.db", "authcore.db-wal", "authcore.key"} < modes.keys()
    assert set(modes.values()) == {0o600}


@pytest.mark.parametrize("kind", ["template", "reference"])
def test_record_copied_to_another_person_does_not_open(bench, kind):
    bench.enroll("a", "b")
    whose = "person = ? AND kind = ?"
    (theirs,) = bench.rows("records", whose, bench.id_of("b"), kind)
    update = f"UPDATE records SET sealed = ? WHERE {whose}"
    bench.execute(update, theirs["sealed"], bench.id_of("a"), kind)
    with pytest.raises(Tampered):
        bench.visit("b", claimed="a")


def test_name_moved_to_another_row_does_not_open(bench):
    bench.enroll("a", "b")
    (a,) = bench.rows("people", "id = ?", bench.id_of("a"))
    bench.execute("DELETE FROM people WHERE id = ?", a["id"])
    bench.execute("UPDATE people SET name_hash = ?", a["name_hash"])
    with pytest.raises(Tampered):
        bench.visit("b", claimed="a")


@pytest.mark.parametrize("kind", ["template", "reference"])
def test_deleted_record_is_noticed(bench, kind):
    bench.enroll("a")
    bench.execute("DELETE FROM records WHERE kind = ?", kind)
    with pytest.raises(Tampered):
        bench.visit("a")


def test_flipped_byte_in_any_column_is_detected(bench):
    bench.enroll("a")
    bench.roster.set("a", badge="7")
    assert bench.visit("a").accepted

    def sound():
        try:
            bench.reopen()
            with bench.context.store.transaction("read") as tx:
                integrity.check(tx)
            return not bench.audit.verify().problems
        except StoreError:
            return False

    tried = 0
    for table in database.TABLES:
        for row in bench.rows(table):
            for column, value in row.items():
                if isinstance(value, bytes) and value:
                    tried += 1
                    altered = {**row, column: flipped(value, tried * 7 % len(value))}
                    _replace(bench, table, column, row, altered)
                    assert not sound(), f"{table}.{column}"
                    _replace(bench, table, column, altered, row)
    assert tried > 30
    assert sound()


def _replace(bench, table, column, old, new):
    key = database._DEFINITIONS[table][1].split(", ")
    own = " AND ".join(f"{name} = ?" for name in key)
    bench.execute(f"UPDATE {table} SET {column} = ? WHERE {own}", new[column], *map(old.get, key))


def test_every_byte_of_a_sealed_record_counts(local):
    with local.context.store.transaction("read") as tx:
        sealer = tx.keys.site
    sealed = sealer.seal("some text", "kind", 1)
    assert sealer.open(sealed, str, "kind", 1) == "some text"
    for altered in [*(flipped(sealed, at) for at in range(len(sealed))), sealed[:-1], b"", None]:
        with pytest.raises(Tampered):
            sealer.open(altered, str, "kind", 1)
    with pytest.raises(Tampered):
        sealer.open(sealed, str, "kind", 2)


def test_wrong_key_opens_nothing(bench):
    KeyFile.new().write(bench.home / "authcore.key", overwrite=True)
    with pytest.raises(StoreError, match="does not open the store"):
        bench.reopen()


def test_newer_format_is_refused(bench):
    bench.execute("UPDATE meta SET format = 99")
    with pytest.raises(StoreError, match=r"has format 99.*upgrade"):
        bench.reopen()


def test_removal_leaves_no_copy_of_the_key_in_pages_or_log(local):
    for batch in range(20):  # Enough, in small commits, for pages to split and rebalance.
        with local.context.store.transaction("exclusive") as tx:
            stored_people.add(tx, [Person(f"p{batch}-{n}", 0) for n in range(25)])
    keys = {row["person"]: row["sealed"] for row in local.rows("person_keys")}

    def on_disk(key):
        return any(key[12:44] in path.read_bytes() for path in local.home.iterdir())

    for batch in range(20):
        key = keys[local.id_of(f"p{batch}-3")]
        assert on_disk(key)
        local.roster.remove(f"p{batch}-3")
        assert not on_disk(key)


def test_damaged_person_can_still_be_removed(bench):
    bench.enroll("a", "b")
    bench.execute("UPDATE people SET details = ? WHERE id = ?", b"x", bench.id_of("a"))
    bench.roster.remove("a")
    assert bench.engine.people() == ["b"]


def test_length_of_a_name_or_an_outcome_does_not_show(local):
    names = ["Al", "Wolfeschlegelsteinhausen"]
    for name in names:
        local.engine.enroll(name, heartbeat(name))
        local.visit("Al", claimed=name)
    for column in ("sealed", "personal"):
        entries = local.rows("audit", "person IS NOT NULL")
        assert len({len(entry[column]) for entry in entries}) == 1


@pytest.mark.parametrize("value", [b"", b"\x80", b"a\x80\0\0", bytes(125), bytes(126)])
def test_padding_comes_off_whatever_a_value_ends_with(value):
    sealer = Sealer(bytes(32))
    assert sealer.open(sealer.seal(value), bytes) == value


@pytest.mark.parametrize("damage", ["DELETE FROM records", "UPDATE records SET sealed = person"])
def test_check_names_whose_enrollment_is_damaged(bench, damage):
    bench.enroll("ada", "bo")
    bench.execute(f"{damage} WHERE person = ? AND kind = 'template'", bench.id_of("bo"))
    with (
        bench.context.store.transaction("read") as tx,
        pytest.raises(Tampered, match="The enrolment of bo is"),
    ):
        integrity.check(tx)
