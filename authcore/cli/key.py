"""`key`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli.context import ask_passphrase, current_site, open_engine, secret
from authcore.cli.display import JsonGroup, report, table
from authcore.cli.options import PATH
from authcore.policy.schedule import show_time

if TYPE_CHECKING:
    from authcore.store.keys import Slot

label_option = click.option("--label", default="", help="What `key list` shows beside it.")


@click.group(cls=JsonGroup)
def key() -> None:
    """Rotate the key, and manage the slots: each is one way to open the store."""


def _slot_json(slot: "Slot") -> dict[str, Any]:
    created = show_time(slot.created, None)
    return {"slot": slot.id.hex(), "kind": slot.kind, "label": slot.label, "created": created}


@key.command("list")
def list_() -> None:
    """List the slots."""
    keys = open_engine().keys
    slots = [{**_slot_json(s), "in_use": s.id == keys.in_use} for s in keys.slots()]
    rows = ([*list(slot.values())[:-1], "in use here" if slot["in_use"] else ""] for slot in slots)
    report(slots, table(("slot", "kind", "label", "created", ""), rows))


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
    site, typed = current_site(), ask_passphrase()
    generation = open_engine(passphrase=typed).keys.recover(typed)
    text = f"Wrote a new key file, {site.key_file}. Check `authcore key list` for slots to remove."
    report({"generation": generation}, text)
