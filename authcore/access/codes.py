"""Single-use codes with which a person enrols at the kiosk."""

import re
import secrets
from collections.abc import Mapping, Set

from authcore.access import credentials
from authcore.access.context import SiteContext
from authcore.errors import Refused
from authcore.policy.refusals import CLOCK
from authcore.policy.schedule import CLOCK_SLACK_S, Moment, show_time
from authcore.store import people
from authcore.store.kinds import CODES, Invitation, Mode
from authcore.store.people import Account
from authcore.store.store import Transaction

LIFETIME_S = 15 * 60
_DIGITS = 12


def check_mode(account: Account | None, modality: str, mode: Mode) -> None:
    """Refuse to enrol someone twice unless told how."""
    if account and mode == "new" and modality in account.person.templates:
        raise Refused(
            f"{account.person.name} is already enrolled; "
            "pass --add to keep their templates, or --replace to drop them."
        )


def issue_to(
    context: SiteContext,
    tx: Transaction,
    invited: Mapping[str, Account | None],
    modality: str,
    mode: Mode,
    begins: float,
    ends: float,
) -> dict[str, str]:
    """A new code for each of these people, by name, which replaces any earlier one."""
    if not (moment := context.moment(tx)).trusted:
        raise Refused(f"No code would work ({CLOCK.reason}).")
    revoke(tx, invited.keys(), moment.now)
    made, until = {}, show_time(ends, context.zone)
    by_admin = credentials.is_admin(context)
    for name, account in invited.items():
        credentials.check_credential_change(context, tx, account)
        check_mode(account, modality, mode)
        while CODES.get(tx, _id(tx, digits := f"{secrets.randbelow(10**_DIGITS):0{_DIGITS}}")):
            pass  # Someone else has it.
        CODES.put(tx, _id(tx, digits), Invitation(name, modality, mode, ends, begins, by_admin))
        context.log(tx, "invite", f"{mode}, {modality}, until {until}", account=account)
        made[name] = "-".join(re.findall("....", digits))
    return made


def find(tx: Transaction, typed: str, moment: Moment) -> Invitation | None:
    """What `typed` allows now, if it is a code."""
    found = CODES.get(tx, _id(tx, typed))
    in_time = found and found.issued - CLOCK_SLACK_S <= moment.now <= found.expires
    if not (found and in_time and moment.trusted):
        return None
    # An enroller's code stops working once an admin grants its person a log-in or an exemption.
    if not found.by_admin and credentials.grant_of(tx, people.by_name(tx, found.name), moment.now):
        return None
    return found


def spend(tx: Transaction, typed: str, moment: Moment) -> None:
    """Use a code up."""
    if not find(tx, typed, moment) or not CODES.delete(tx, _id(tx, typed)):
        raise spent()


def spent() -> Refused:
    """The error for a code that no longer works."""
    return Refused("That code has run out, or was used or withdrawn; ask for a new one.")


def revoke(tx: Transaction, names: Set[str], now: float) -> None:
    """Delete these people's codes, and every expired one, since each holds a name."""
    for id, invitation in CODES.all(tx).items():
        if invitation.name in names or invitation.expires < now:
            CODES.delete(tx, id)


def _id(tx: Transaction, typed: str) -> bytes:
    return tx.keys.lookup("code", re.sub(r"[\s-]", "", typed).encode(errors="replace"))
