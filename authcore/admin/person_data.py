"""What is stored of a person beside their details, as JSON."""

from __future__ import annotations

import json
from datetime import tzinfo
from typing import Any

from authcore.policy.schedule import show_time
from authcore.store.people import Account
from authcore.store.records import LEARNED, NOTES, REFERENCES, SKETCHES, TEMPLATES, Template
from authcore.store.store import Transaction


def stored_data(
    tx: Transaction, account: Account, zone: tzinfo | None, with_features: bool
) -> dict[str, Any]:
    """Their `modalities` and latest `misses`."""

    def described(templates: dict[int, Template]) -> list[dict[str, Any]]:
        return [_template_json(each, zone, with_features) for each in templates.values()]

    modalities = {}
    for modality in account.person.templates:
        modalities[modality] = {
            "templates": described(TEMPLATES.get(tx, account, modality)),
            "learned": described(LEARNED.get(tx, account, modality)),
            "notes": json.loads(NOTES.get(tx, account, modality).get(0, b"{}")),
        }
        if with_features:
            references = REFERENCES.get(tx, account, modality).values()
            sketches = SKETCHES.get(tx, account, modality).values()
            modalities[modality]["references"] = [r.embedding.tolist() for r in references]
            modalities[modality]["replay_sketches"] = [sketch.hex() for sketch in sketches]
    misses = [{**vars(miss), "time": show_time(miss.time, zone)} for miss in account.lockout.misses]
    return {"modalities": modalities, "misses": misses}


def _template_json(template: Template, zone: tzinfo | None, with_features: bool) -> dict[str, Any]:
    made = {
        "created": show_time(template.created, zone),
        "model": template.model,
        "heart_rate_bpm": template.heart_rate_bpm,
        "quality": template.quality,
        "second_chance": template.by_pin,
    }
    if not with_features:
        return made
    return {**made, "features": {name: a.tolist() for name, a in template.features.items()}}
