import stat

import pytest
from sqlalchemy import LargeBinary

from authcore import StoreError
from authcore.access import codes
from authcore.access.context import account_of
from authcore.site.person import Person
from authcore.store import integrity, schema
from authcore.store import people as stored_people
from authcore.store.keyfile import KeyFile
from authcore.store.records import TEMPLATES
from authcore.store.sealing import Sealer, Tampered
from support.simulated import heartbeat
from support.sites import flipped

records, people = schema.records, schema.people


def test_database_shows_no_name_badge_pin_or_waveform(bench):
    bench.engine.enroll("Unmistakable Name", heartbeat("a"))
    bench.roster.set("Unmistakable Name", badge="8675309123", pin="19283746")
    bench.visit("a", "Unmistakable Name")
    bench.visit("a", "Mistyped Claim")
    codes.issue(bench.context, "Invited Guest", "ecg", "new")
    with bench.context.store.transaction("read") as tx:
        template = TEMPLATES.get(tx, account_of(tx, "Unmistakable Name"), "ecg")[0]
    waveform = max((array.data for array in template.arrays.values()), key=len)[100:124]
    cells = [v for t in schema.metadata.tables.values() for r in bench.rows(t) for v in r.values()]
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
    a, b = ((records.c.person == bench.id_of(name)) & (records.c.kind == kind) for name in "ab")
    bench.execute(records.update().where(a).values(sealed=bench.rows(records, b)[0]["sealed"]))
    with pytest.raises(Tampered):
        bench.visit("b", claimed="a")


def test_name_moved_to_another_row_does_not_open(bench):
    bench.enroll("a", "b")
    a, b = (people.c.id == bench.id_of(name) for name in "ab")
    name_hash = bench.rows(people, a)[0]["name_hash"]
    bench.execute(people.delete().where(a), people.update().where(b).values(name_hash=name_hash))
    with pytest.raises(Tampered):
        bench.visit("b", claimed="a")


@pytest.mark.parametrize("kind", ["template", "reference"])
def test_deleted_record_is_noticed(bench, kind):
    bench.enroll("a")
    bench.execute(records.delete().where(records.c.kind == kind))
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
    for table in schema.metadata.tables.values():
        for row in bench.rows(table):
            for column in table.columns:
                if isinstance(column.type, LargeBinary) and (value := row[column.name]):
                    tried += 1
                    altered = {**row, column.name: flipped(value, tried * 7 % len(value))}
                    _replace(bench, table, row, altered)
                    assert not sound(), f"{table.name}.{column.name}"
                    _replace(bench, table, altered, row)
    assert tried > 30
    assert sound()


def _replace(bench, table, old, new):
    own = (column == old[column.name] for column in table.primary_key)
    bench.execute(table.update().where(*own).values(new))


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
    bench.execute(schema.meta.update().values(format=2))
    with pytest.raises(StoreError, match=r"has format 2.*upgrade"):
        bench.reopen()


def test_removal_leaves_no_copy_of_the_key_in_pages_or_log(local):
    for batch in range(20):  # Enough, in small commits, for pages to split and rebalance.
        with local.context.store.transaction("exclusive") as tx:
            stored_people.add(tx, [Person(f"p{batch}-{n}", 0) for n in range(25)])
    keys = {row["person"]: row["sealed"] for row in local.rows(schema.person_keys)}

    def on_disk(key):
        return any(key[12:44] in path.read_bytes() for path in local.home.iterdir())

    for batch in range(20):
        key = keys[local.id_of(f"p{batch}-3")]
        assert on_disk(key)
        local.roster.remove(f"p{batch}-3")
        assert not on_disk(key)


def test_damaged_person_can_still_be_removed(bench):
    bench.enroll("a", "b")
    bench.execute(people.update().where(people.c.id == bench.id_of("a")).values(details=b"x"))
    bench.roster.remove("a")
    assert bench.engine.people() == ["b"]


def test_length_of_a_name_or_an_outcome_does_not_show(local):
    names = ["Al", "Wolfeschlegelsteinhausen"]
    for name in names:
        local.engine.enroll(name, heartbeat(name))
        local.visit("Al", claimed=name)
    for column in ("sealed", "personal"):
        entries = local.rows(schema.audit, schema.audit.c.person.is_not(None))
        assert len({len(entry[column]) for entry in entries}) == 1


@pytest.mark.parametrize("value", [b"", b"\x80", b"a\x80\0\0", bytes(125), bytes(126)])
def test_padding_comes_off_whatever_a_value_ends_with(value):
    sealer = Sealer(bytes(32))
    assert sealer.open(sealer.seal(value), bytes) == value


@pytest.mark.parametrize("damage", [records.delete(), records.update().values(sealed=b"x")])
def test_check_names_whose_enrolment_is_damaged(bench, damage):
    bench.enroll("ada", "bo")
    bench.execute(damage.where(records.c.person == bench.id_of("bo"), records.c.kind == "template"))
    with (
        bench.context.store.transaction("read") as tx,
        pytest.raises(Tampered, match="The enrolment of bo is"),
    ):
        integrity.check(tx)
