"""The site's named operators."""

from __future__ import annotations

from authcore.store.transaction import Transaction


def id_of(tx: Transaction, name: str) -> bytes:
    """Where the operator of that name is kept. Case makes no difference."""
    return tx.keys.lookup("operator", name.casefold())
