"""Rotating the root key, and adding and removing the ways to open it."""

import os
from pathlib import Path

from authcore.admin.area import AdminArea
from authcore.errors import AuthcoreError, InputError, Refused, StoreError
from authcore.policy.person import normalize_note
from authcore.store.keys import KeyFile, Secret, Slot
from authcore.store.store import WRONG_PASSPHRASE, Transaction


class KeyAdmin(AdminArea):
    """The operator's actions on keys. A crash at any point leaves a key that opens the store."""

    def slots(self) -> tuple[Slot, ...]:
        """Every way to open the store."""
        with self._reading("read", "keys") as tx:
            return tx.keys.ring.slots

    @property
    def in_use(self) -> bytes:
        """The id of the slot that opened the store here."""
        return self._context.store.slot

    def rotate(self, *, recovering: bool = False) -> int:
        """Replace the root and this device's key file, and give the new generation.

        When `recovering`, the store was opened some other way, and the key file is made anew.
        """
        path, successor = self._context.site.key_file, None
        with self._changing("keys") as tx:
            slots = list(tx.keys.ring.slots)
            files = [slot for slot in slots if slot.kind == "file"]
            own = next((slot for slot in files if slot.id == self.in_use), None)
            if own or recovering:
                key = KeyFile.new()
                if own:
                    key = key.retiring(self._current_key(tx))
                else:
                    KeyFile.set_aside(path)
                successor = KeyFile.new_successor(path)
                key.write(successor, like=path if own else path.parent)
                # With several key files there is no telling which one was lost.
                replaced = own or (files[0] if len(files) == 1 else None)
                label = replaced.label if replaced else "recovered"
                slots = [slot for slot in slots if slot is not replaced]
                slots.append(Slot.new(key.secret, label, self._context.clock()))
            tx.change_keys(slots=tuple(slots), new_root=True)
            self._context.log(tx, "key", "recovered" if recovering else "rotated")
        if successor:
            KeyFile.promote(successor, path)
        self._context.store.empty_log("The key is rotated")
        return tx.keys.generation

    def recover(self, typed: str) -> int:
        """Make this device a new key file. `typed` must be right even if the old one works."""
        if not any(slot.opens_with(s) for s in Secret.typed(typed) for slot in self.slots()):
            raise StoreError(WRONG_PASSPHRASE)
        return self.rotate(recovering=True)

    def _current_key(self, tx: Transaction) -> KeyFile:
        """The key in use. Any other successor is from a rotation that never committed."""
        path = self._context.site.key_file
        for successor in KeyFile.successors(path):
            key = KeyFile.read(successor)
            if any(slot.opens_with(key.secret) for slot in tx.keys.ring.slots):
                return key
            successor.unlink()
        return KeyFile.read(path)

    def add_passphrase(self, passphrase: str, label: str) -> Slot:
        """Let a passphrase open the store."""
        return self._add(Secret.passphrase(passphrase), label)

    def add_recovery_key(self, label: str) -> tuple[Slot, str]:
        """Let a new recovery key open the store. It can be shown only now."""
        secret, printed = Secret.recovery()
        return self._add(secret, label), printed

    def add_key_file(self, path: Path, label: str) -> Slot:
        """Write a key file for another device. It goes on working through rotations."""
        self._context.require("keys")
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; choose a new name for the key file.")
        key = KeyFile.new()
        key.write(path)
        try:
            return self._add(key.secret, label)
        except AuthcoreError:
            path.unlink()
            raise

    def remove(self, slot_id: str) -> None:
        """Withdraw a slot, and replace the root that its holder could have learnt."""
        with self._changing("keys") as tx:
            slots = tx.keys.ring.slots
            kept = [slot for slot in slots if slot.id.hex() != slot_id.lower()]
            if len(kept) == len(slots):
                raise InputError(f"There is no slot {slot_id}; `authcore key list` shows them.")
            if all(slot.id != self.in_use for slot in kept):
                raise Refused("That would lock you out; open the store with another slot first.")
            tx.change_keys(slots=tuple(kept), new_root=True)
            self._context.log(tx, "key", f"removed slot {slot_id.lower()}")
        self._context.store.empty_log("The slot is removed")

    def _add(self, secret: Secret, label: str) -> Slot:
        slot = Slot.new(secret, normalize_note(label, "The label"), self._context.clock())
        with self._changing("keys") as tx:
            tx.change_keys(slots=(*tx.keys.ring.slots, slot))
            self._context.log(tx, "key", f"added {slot.kind} slot {slot.id.hex()}")
        return slot
