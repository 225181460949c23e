"""Short-lived, single-use codes with which a person enrols at the kiosk."""

from __future__ import annotations

import re
import secrets
from dataclasses import dataclass

from authcore.access.context import SiteContext
from authcore.access.enrolment import Mode, check_mode
from authcore.errors import Refused
from authcore.store import people
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction

LIFETIME_S = 15 * 60
_DIGITS = 12


@dataclass(frozen=True)
class Invitation:
    """What a code allows."""

    name: str
    modality: str
    mode: Mode
    expires: float


_CODES = SiteRecords("code", Invitation)


def issue(context: SiteContext, name: str, modality: str, mode: Mode) -> str:
    """A new code for this person, which replaces any earlier one."""
    digits = f"{secrets.randbelow(10**_DIGITS):0{_DIGITS}}"
    with context.store.transaction("exclusive") as tx:
        account = people.by_name(tx, name)
        check_mode(account, modality, mode)
        revoke(tx, name, context.now())
        _CODES.put(
            tx, _id(tx, digits), Invitation(name, modality, mode, context.now() + LIFETIME_S)
        )
        context.log(tx, "invite", f"{mode}, {modality}", account=account)
    return "-".join(re.findall("....", digits))


def find(tx: Transaction, typed: str, now: float) -> Invitation | None:
    """What `typed` allows now, if it is a code."""
    invitation = _CODES.get(tx, _id(tx, typed))
    return invitation if invitation and now <= invitation.expires else None


def spend(tx: Transaction, typed: str) -> None:
    """Use a code up."""
    if not _CODES.delete(tx, _id(tx, typed)):
        raise Refused("That code was used or withdrawn; ask for a new one.")


def revoke(tx: Transaction, name: str, now: float) -> None:
    """Delete this person's code, and every expired one, since each holds a name."""
    for id, invitation in _CODES.all(tx).items():
        if invitation.name == name or invitation.expires < now:
            _CODES.delete(tx, id)


def _id(tx: Transaction, typed: str) -> bytes:
    return tx.keys.lookup("code", re.sub(r"[\s-]", "", typed).encode(errors="replace"))
