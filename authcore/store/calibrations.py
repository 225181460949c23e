"""Stored calibrations. They are apart from the other kinds because their type loads NumPy."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import msgspec

from authcore.recognition.calibration import Calibration
from authcore.store.people import Account
from authcore.store.records import REFERENCES, TEMPLATES
from authcore.store.sealing import Tampered
from authcore.store.site_records import SiteRecords
from authcore.store.transaction import Transaction

CALIBRATIONS = SiteRecords("calibration", Calibration)
"""What `calibrate` stored, by the profile's digest."""


def record_models(tx: Transaction, accounts: Sequence[Account]) -> None:
    """Note which matcher each calibration was made for, as far as people's templates tell.

    An older format did not store that, and `in_force` needs it to carry a calibration over.
    """
    calibrations = CALIBRATIONS.all(tx)
    by_profile: dict[str, str] = {}
    in_use = set()
    for account in accounts if calibrations else ():
        for key in account.person.templates:
            with contextlib.suppress(Tampered):
                templates = TEMPLATES.get(tx, account, key).values()
                by_profile |= {template.profile_digest: template.model for template in templates}
                in_use |= {each.model for each in REFERENCES.get(tx, account, key).values()}
    for id, old in calibrations.items():
        model = by_profile.get(old.digest, "")
        possible = () if model else tuple(sorted({*in_use, *by_profile.values()}))
        CALIBRATIONS.put(
            tx, id, msgspec.structs.replace(old, model=model, possible_models=possible)
        )
