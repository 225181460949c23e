"""What a restore keeps of the attempts since its backup, so that it gives nobody another try."""

import contextlib
from collections import defaultdict

from authcore.access.references import remember_fingerprints
from authcore.store import people
from authcore.store.keys import Tampered
from authcore.store.records import REFERENCES, SKETCHES, TEMPLATES
from authcore.store.store import Transaction

LatestNumbers = dict[tuple[bytes, str, str], int]


def latest_numbers(tx: Transaction) -> LatestNumbers:
    """By person, kind and modality. They rise with each accept and each enrolment."""
    rows = tx.connection.rows(
        "SELECT person, kind, modality, max(number) FROM records "
        f"WHERE kind IN {(SKETCHES.kind, REFERENCES.kind)} GROUP BY person, kind, modality"
    )
    return {(id, kind, modality): number for id, kind, modality, number in rows}


class CarriedOver:
    """People's failures, and the replay fingerprints that are newer than the backup's."""

    def __init__(self, current: Transaction, in_backup: LatestNumbers) -> None:
        accounts = people.sound(current)
        self._lockouts = {each.id: each.lockout for each in accounts if each.lockout.failures}
        self._used: dict[tuple[bytes, str], list[bytes]] = defaultdict(list)
        for (id, kind, modality), latest in latest_numbers(current).items():
            known = in_backup.get((id, kind, modality), 0)
            with contextlib.suppress(Tampered):  # Damage may be the reason for the restore.
                if latest <= known or not (account := people.by_id(current, id)):
                    continue
                if kind == SKETCHES.kind:
                    sketches = SKETCHES.get(current, account, modality)
                    self._used[id, modality] += [sketches[n] for n in sketches if n > known]
                else:
                    templates = TEMPLATES.get(current, account, modality).values()
                    self._used[id, modality] += [each.sketch for each in templates if each.sketch]

    def put_into(self, restored: Transaction) -> None:
        for id, lockout in self._lockouts.items():
            if account := people.by_id(restored, id):
                people.save_lockout(restored, account, lockout)
        for (id, modality), fingerprints in self._used.items():
            if account := people.by_id(restored, id):
                remember_fingerprints(restored, account, modality, fingerprints)
