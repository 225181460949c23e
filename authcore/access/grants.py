"""Log-ins and exemptions, which only an admin may grant.

Whoever sets a person's credentials can act as that person. So for someone with a grant, that takes
an admin too.
"""

from __future__ import annotations

from authcore.access.context import SiteContext
from authcore.errors import Forbidden
from authcore.store.kinds import LOGINS
from authcore.store.people import Account
from authcore.store.store import Transaction


def grant_of(tx: Transaction, account: Account | None, now: float) -> str | None:
    """What an admin has granted this person, in words, or None."""
    if account is None:
        return None
    if (account.person.exempt_until or 0) >= now:
        return "an exemption"
    if any(login.person == account.id for login in LOGINS.all(tx).values()):
        return "a log-in"
    return None


def is_admin(context: SiteContext) -> bool:
    """Whether the caller is an admin, as any key is at a site without operators."""
    try:
        context.require("keys")
    except Forbidden:
        return False
    return True


def check_credential_change(context: SiteContext, tx: Transaction, account: Account | None) -> None:
    """Raise `Forbidden` unless the caller may set this person's name, templates, badge or PIN.

    Call it in the transaction that writes the change. `account` is None for someone new.
    """
    grant = grant_of(tx, account, context.clock())
    if account and grant and not is_admin(context):
        raise Forbidden(
            f"{account.person.name} has {grant}, so changing their name, enrolment, badge or PIN "
            "takes the role admin; ask an admin."
        )
