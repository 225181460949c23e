"""What is tied to a person beside their record: log-ins and lost badges, and who may change it."""

from authcore.access.context import SiteContext
from authcore.errors import Forbidden
from authcore.store import people
from authcore.store.kinds import LOCKOUTS, LOGINS, LOST_BADGES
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

    Whoever sets those can act as the person, so for someone with a grant it takes an admin. Call
    it in the transaction that writes the change. `account` is None for someone new.
    """
    grant = grant_of(tx, account, context.clock())
    if account and grant and not is_admin(context):
        raise Forbidden(
            f"{account.person.name} has {grant}, so changing their name, enrolment, badge or PIN "
            "takes the role admin; ask an admin."
        )


def login_counter(person_id: bytes) -> bytes:
    """Where their failed log-ins are counted, apart from their failures at doors."""
    return b"login" + person_id


def login_accounts(tx: Transaction, person: Account) -> list[str]:
    own = {id: each for id, each in LOGINS.all(tx).items() if each.person == person.id}
    return sorted(person.sealer.open(one.sealed_name, str, "login", id) for id, one in own.items())


def lost_badge_id(tx: Transaction, badge: str) -> bytes:
    """A normalized badge's id in `LOST_BADGES`. Its number is sealed with its owner."""
    return tx.keys.lookup("lost badge", badge)


def lost_by(tx: Transaction, badge: str) -> Account | None:
    id = LOST_BADGES.get(tx, lost_badge_id(tx, badge))
    account = people.by_id(tx, id) if id else None
    return account if account and badge in account.person.lost_badges else None


def forget(tx: Transaction, person_id: bytes) -> None:
    """Delete their lost badges and log-ins, without opening their record, which may be damaged."""
    for id, owner in LOST_BADGES.all(tx).items():
        if owner == person_id:
            LOST_BADGES.delete(tx, id)
    for id, login in LOGINS.all(tx).items():
        if login.person == person_id:
            LOGINS.delete(tx, id)
    LOCKOUTS.delete(tx, login_counter(person_id))
