"""What every area of the operator's work starts from."""

import dataclasses
from collections.abc import Sequence
from contextlib import AbstractContextManager
from datetime import tzinfo
from typing import Any

from authcore.access.context import SiteContext
from authcore.policy.policy import Right, SiteRules
from authcore.store.store import Transaction


@dataclasses.dataclass
class AdminArea:
    """A change is audited, and applies at every door's next attempt.

    Any call raises `Forbidden` if the caller's role does not allow it, `InputError` for a value
    that cannot be read, and `NotFound` for a name that is not in the store.
    """

    _context: SiteContext

    @property
    def zone(self) -> tzinfo | None:
        """The time zone of dates that are typed and shown. None is the machine's."""
        return self._context.zone

    def _reading(self, *rights: Right) -> AbstractContextManager[Transaction]:
        """For a caller with one of these rights or, by default, any who may see people."""
        self._context.require(*rights or ("read", "people"))
        return self._context.store.transaction("read")

    def _changing(self, *rights: Right) -> AbstractContextManager[Transaction]:
        """For a caller with one of these rights. Every door waits until it ends."""
        self._context.require(*rights)
        return self._context.store.transaction("exclusive")

    def _save_rules(self, tx: Transaction, **changes: Any) -> SiteRules:
        rules = dataclasses.replace(self._context.rules(tx), **changes)
        tx.rules = rules
        return rules


def named(names: Sequence[str], most: int = 10) -> str:
    """The first few, and how many more there are."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"
