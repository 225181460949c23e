"""The steps from one format to the next, and back.

They run inside the transaction that reseals the keyring for the new format, so a store is in one
format or another, never between. A backup is loaded in its own format, and takes the same steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from authcore.store import schema
from authcore.store.connection import Connection
from authcore.store.sealing import new_id
from authcore.store.sqlite import SQLiteConnection


@dataclass(frozen=True)
class Migration:
    """`down` undoes `up`, and is harmless where `up` never ran."""

    up: Callable[[Connection], None]
    down: Callable[[Connection], None]


_FOLLOWED = ("people", "records", "site_records")
_NOTE_CHANGE = """
CREATE FUNCTION authcore_note_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE changed record; of_kind varchar := ''; of_id bytea;
BEGIN
    IF TG_OP = 'DELETE' THEN changed := OLD; ELSE changed := NEW; END IF;
    IF TG_TABLE_NAME <> 'people' THEN of_kind := changed.kind; END IF;
    IF TG_TABLE_NAME = 'records' THEN of_id := changed.person; ELSE of_id := changed.id; END IF;
    INSERT INTO authcore_changes AS known VALUES (TG_TABLE_NAME, of_kind, of_id, txid_current())
    ON CONFLICT (source, kind, id) DO UPDATE SET stamp = excluded.stamp
    WHERE known.stamp <> excluded.stamp;
    RETURN NULL;
END $$
"""
_NOTE_EVERYTHING = """
INSERT INTO authcore_changes
SELECT 'people', '', id, txid_current() FROM people
UNION SELECT 'records', kind, person, txid_current() FROM records
UNION SELECT 'site_records', kind, id, txid_current() FROM site_records
"""
# Whoever upgrades, the doors' logins must be able to use what is new as they use the rest.
_LIKE_PEOPLE = """
DO $$ DECLARE owner text; grantee text; privilege text;
BEGIN
    SELECT relowner::regrole INTO owner FROM pg_class WHERE oid = 'people'::regclass;
    EXECUTE 'ALTER TABLE authcore_changes OWNER TO ' || owner;
    EXECUTE 'ALTER FUNCTION authcore_note_change() OWNER TO ' || owner;
    FOR grantee, privilege IN
        SELECT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END,
            CASE acl.privilege_type WHEN 'UPDATE' THEN 'INSERT, UPDATE' ELSE acl.privilege_type END
        FROM pg_class, aclexplode(relacl) acl WHERE oid = 'people'::regclass
    LOOP
        EXECUTE 'GRANT ' || privilege || ' ON authcore_changes TO ' || grantee;
    END LOOP;
END $$
"""
CHANGES = (
    "CREATE TABLE authcore_changes (source VARCHAR NOT NULL, kind VARCHAR NOT NULL, "
    "id BLOB NOT NULL, stamp BIGINT NOT NULL, PRIMARY KEY (source, kind, id))"
)


def _note_changes(connection: Connection) -> None:
    """Format 2: a server stamps whatever changes with its transaction, for copies to follow."""
    if isinstance(connection, SQLiteConnection):
        return
    connection.execute(CHANGES.replace("BLOB", "BYTEA"))
    connection.execute("CREATE INDEX authcore_changes_by_stamp ON authcore_changes (stamp)")
    connection.execute(_NOTE_CHANGE)
    connection.execute(_LIKE_PEOPLE)
    connection.execute(_NOTE_EVERYTHING)
    # Stamps from another database, or from before a restore, cannot be compared with these.
    connection.insert("authcore_changes", [("origin", "", new_id(), 0)])
    for table in _FOLLOWED:
        connection.execute(
            f"CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON {table} "
            "FOR EACH ROW EXECUTE FUNCTION authcore_note_change()"
        )


def _back_to_format_1(connection: Connection) -> None:
    # Release 1.0 would leave learned days behind when it replaces an enrolment, a badge or a PIN.
    connection.execute("DELETE FROM records WHERE kind = 'learned'")
    if not isinstance(connection, SQLiteConnection):
        connection.execute("DROP FUNCTION IF EXISTS authcore_note_change() CASCADE")
        connection.execute("DROP TABLE IF EXISTS authcore_changes")


MIGRATIONS = {2: Migration(_note_changes, _back_to_format_1)}
"""By the format that each leads to."""


def migrate(connection: Connection, old: int, new: int) -> None:
    """Take the tables from one format to another, in either direction."""
    for format in range(old + 1, new + 1):
        MIGRATIONS[format].up(connection)
    for format in range(old, new, -1):
        MIGRATIONS[format].down(connection)


def drop_tables(connection: Connection) -> None:
    """Erase the store, whatever its format."""
    migrate(connection, schema.FORMAT_VERSION, 1)
    for table in schema.TABLES:
        connection.execute(f"DROP TABLE {table}")
