"""`init`, `backup`, `restore`, `store` and `key`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from authcore.cli import inputs
from authcore.cli.inputs import PATH, JsonCommand, ask_passphrase, given, open_engine, secret
from authcore.cli.outputs import progress, report, report_list, table, warn
from authcore.errors import Forbidden, InputError
from authcore.policy.schedule import show_time
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.store.keys import Slot

label_option = click.option("--label", default="", help="What `key list` shows beside it.")
store = inputs.JsonGroup(help="Check, accept, move or upgrade the store, or sync a copy of it.")
key = inputs.JsonGroup(help="Rotate the key, and manage its slots. Each opens the store.")


@click.command(cls=JsonCommand)
@click.option("--passphrase", is_flag=True, help="Ask for a passphrase, and make no key file.")
def init(passphrase: bool) -> None:
    """Make the site file, the store and its key. Nothing is ever overwritten."""
    engine = open_engine()
    name = engine.store.create(ask_passphrase("New passphrase", new=True) if passphrase else None)
    key_file = None if passphrase else str(engine.site.key_file)
    made = {"site_file": str(engine.site.path), "store": name, "key_file": key_file}
    rows = table((f"  {field.replace('_', ' ')}", path) for field, path in made.items())
    advice = "Nothing opens it without its key, so print a spare: authcore key add-recovery"
    report(made, f"Made a store.\n{rows}\n{advice}\nThen enrol someone: authcore tui")


@click.command(cls=JsonCommand)
@click.argument("file", type=PATH)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def backup(file: Path, force: bool) -> None:
    """Write an encrypted backup to FILE. Kiosks can go on running."""
    engine = open_engine().connect()
    with progress("Backing up"):
        count = engine.store.back_up(file, overwrite=force, remark=warn)
    text = f"Backed up {counted(count, 'person', 'people')} to {file}."
    text += " Keep the key file, a passphrase or a recovery key apart from it, to restore it."
    report({"path": str(file), "people": count}, text)


@click.command(cls=JsonCommand)
@click.argument("file", type=PATH)
@click.option("--key-file", type=PATH, help="The key file to open it with. Default: the site's.")
@click.option("--passphrase", is_flag=True, help="Open it with a passphrase or recovery key.")
@click.option("--check", is_flag=True, help="Only check the backup.")
@click.option("--force", is_flag=True, help="Go ahead although it undoes later restrictions.")
@inputs.yes_option
def restore(
    file: Path, key_file: Path | None, passphrase: bool, check: bool, force: bool, yes: bool
) -> None:
    """Check the backup FILE to its last byte, and then restore the store from it."""
    if key_file and passphrase:
        raise InputError("--key-file and --passphrase each open the backup; pass only one.")
    typed = ask_passphrase() if passphrase else inputs.passphrase_prompt()
    # Where only the passphrase opens the store, its operators must still be asked.
    engine = open_engine(passphrase=typed if isinstance(typed, str) else None)
    found = engine.store.check_backup(file, key_file=key_file, passphrase=typed)
    made = show_time(found.file.created, None)
    if check:
        report({"created": made, "people": None}, f"The backup of {made} is sound.")
        return

    def confirm() -> None:
        warn(f"The backup is from {made}. Later enrolments and audit entries will be lost.")
        if not (yes or force or inputs.confirmed("Replace the current store?")):
            raise InputError("There is a store already; pass --yes to replace it.")

    count = found.apply(time.time(), warn, force=force, confirm=confirm)
    report({"created": made, "people": count}, f"Restored {counted(count, 'person', 'people')}.")


@store.command()
def check() -> None:
    """Open every sealed record, to find damage early. `audit verify` checks the log."""
    admin = open_engine().connect().store
    with progress("Checking"):
        count = admin.check()
    report({"records": count}, f"The store is sound: {counted(count, 'record')} checked.")


@store.command()
@click.argument("url")
def move(url: str) -> None:
    """Move the store to the empty database at URL, such as postgresql://USER@HOST/NAME.

    The site file is pointed there, and the old store is erased. Kiosks on this machine follow.
    """
    engine = open_engine().connect()
    with progress("Moving"):
        count = engine.store.move(url)
    text = f"Moved {counted(count, 'person', 'people')}; {engine.site.path} now points there."
    report({"people": count}, text)


@store.command()
def sync() -> None:
    """Refresh this device's offline copy, and hand in its queue. A kiosk does so by itself."""
    engine = open_engine().connect()
    with progress("Syncing"):
        entries = engine.store.sync()
    text = f"The copy is current. Handed in {counted(entries, 'audit entry', 'audit entries')}."
    report({"entries": entries}, text)


@store.command()
@inputs.yes_option
def accept(yes: bool) -> None:
    """Reopen the doors after a lost record or a rollback. It takes an admin or the recovery key."""

    def confirm(losses: list[str]) -> None:
        if not yes and sys.stdin.isatty():
            warn(_listed(losses))
            if not inputs.confirmed("Accept the store as it is, and reopen every door?"):
                raise InputError("Nothing was changed.")

    admin = open_engine().connect().store
    try:
        losses = admin.accept(confirm=confirm)
    except Forbidden as forbidden:
        try:
            typed = ask_passphrase("Recovery key")
        except InputError:
            remedy = "Or give the recovery key, or restore a backup into an empty store."
            raise Forbidden(f"{forbidden} {remedy}") from None
        losses = admin.accept(typed, confirm=confirm)
    text = f"{_listed(losses)}\nAccepted the store as it is, so its doors work again."
    text += " Anyone whose record was outdated is disabled. Make every lost restriction again now."
    report({"lost": losses}, text)


def _listed(losses: list[str]) -> str:
    if not losses:
        return "This device knows of no loss. `authcore store check` at a door may show one."
    return "\n  ".join(["Known to be lost:", *losses])


@store.command()
def upgrade() -> None:
    """Bring a PostgreSQL store to this version's format. Doors on an older one stay shut."""
    admin, operator = open_engine(sign_in=False).store, given("operator") or ""
    remarks: list[str] = []
    typed = inputs.operator_secret() if operator else ""
    admin.upgrade(operator, typed, remark=remarks.append)
    if given("json"):
        warn(*remarks)
    report({"format": admin.format}, "\n".join(remarks) or f"The store has format {admin.format}.")


def _slot_json(slot: "Slot") -> dict[str, object]:
    created = show_time(slot.created, None)
    return {"slot": slot.id.hex(), "kind": slot.kind, "label": slot.label, "created": created}


@key.command("list")
def list_slots() -> None:
    """List the slots."""
    keys = open_engine().keys
    slots = [{**_slot_json(s), "in_use": s.id == keys.in_use} for s in keys.slots()]
    report_list(slots, ("slot", "kind", "label", "created", "in_use"), "There are no slots.")


@key.command()
def rotate() -> None:
    """Replace the root key and this device's key file. Other slots go on working."""
    engine = open_engine()
    generation, path = engine.keys.rotate(), engine.site.key_file
    text = "Rotated the key."
    if path.exists():
        text += f" Replace any copies of {path}; it also opens earlier backups."
    report({"generation": generation}, text)


@key.command("add-passphrase")
@label_option
def add_passphrase(label: str) -> None:
    """Let a passphrase open the store."""
    slot = open_engine().keys.add_passphrase(secret("New passphrase", new=True), label)
    report(_slot_json(slot), f"Added the passphrase, as slot {slot.id.hex()}.")


@key.command("add-recovery")
@label_option
def add_recovery(label: str) -> None:
    """Make a recovery key to print."""
    slot, printed = open_engine().keys.add_recovery_key(label)
    text = (
        f"authcore recovery key, slot {slot.id.hex()}\n\n    {printed}\n\n"
        "Print it and lock it away: it is not shown again. It opens the store and every backup\n"
        "from now on. If the key file is lost, run `authcore key recover`."
    )
    report({**_slot_json(slot), "recovery_key": printed}, text)


@key.command("add-file")
@click.argument("file", type=PATH)
@label_option
def add_file(file: Path, label: str) -> None:
    """Write a key file for another kiosk."""
    slot = open_engine().keys.add_key_file(file, label or file.stem)
    text = f"Wrote {file}, as slot {slot.id.hex()}. Move it to that kiosk, as its key file."
    report(_slot_json(slot), text)


@key.command()
@click.argument("slot")
def remove(slot: str) -> None:
    """Withdraw a slot, and replace the root key."""
    open_engine().keys.remove(slot)
    report({"slot": slot}, f"Removed slot {slot}. It still opens earlier backups.")


@key.command()
def recover() -> None:
    """Make a new key file from a passphrase or recovery key."""
    site, typed = inputs.current_site(), ask_passphrase()
    generation = open_engine(passphrase=typed).keys.recover(typed)
    text = f"Wrote a new key file, {site.key_file}. Check `authcore key list` for slots to remove."
    report({"generation": generation}, text)
