"""The days that doors have learned of a person, beside the templates that an operator enrolled."""

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from authcore.access.gallery import PersonReference
from authcore.errors import PluginError, Retry
from authcore.recognition import learning
from authcore.recognition.feedback import vitals
from authcore.recognition.learning import LearnedDay
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.store.people import Account
from authcore.store.records import LEARNED, Array, Template
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction


def template_of(
    recognizer: Recognizer, sample: Sample, now: float, fingerprint: bytes | None
) -> Template:
    """What is stored of a sample."""
    profile, vector = recognizer.profile, sample.embedding.astype("<f4").tobytes()
    arrays = {name: Array.of(array) for name, array in sample.features.items()}
    return Template(
        now, profile.digest, profile.model, arrays, fingerprint, vector, *vitals(sample.signal)
    )


def embedding_of(recognizer: Recognizer, template: Template) -> Embedding:
    """By today's model."""
    if template.vector and template.model == recognizer.profile.model:
        return np.frombuffer(template.vector, dtype="<f4")
    return recognizer.embed(template.features)


def adapted(
    tx: Transaction, account: Account, recognizer: Recognizer, enrolled: PersonReference, now: float
) -> tuple[Embedding, int | None]:
    """The reference with the learned days that count now, and the latest of them, if any.

    If they are damaged or of another matcher, the enrolled templates serve alone.
    """
    with contextlib.suppress(Tampered, PluginError, Retry):
        days = _kept(recognizer, LEARNED.get(tx, account, recognizer.profile.template_key), now)
        if days:
            supervised = [embedding_of(recognizer, each) for each in enrolled.templates]
            return learning.reference(recognizer, supervised, list(days.values())), max(days)
    return enrolled.reference, None


def learn(
    tx: Transaction, account: Account, recognizer: Recognizer, day: int, template: Template
) -> bool:
    """Add a day, unless there is one already, and drop those that no longer count."""
    key = recognizer.profile.template_key
    try:
        stored = LEARNED.get(tx, account, key)
        if day in stored:
            return False
        kept = _kept(recognizer, {**stored, day: template}, template.created)
    except (Tampered, PluginError, Retry):
        stored, kept = {}, _kept(recognizer, {day: template}, template.created)
        LEARNED.delete(tx, account, key)
    provisional = template.by_pin or any(earlier.provisional for earlier in stored.values())
    LEARNED.add(tx, account, key, day, dataclasses.replace(template, provisional=provisional))
    for number in {*stored, day} - kept.keys():
        LEARNED.remove(tx, account, key, number)
    return True


def discard(tx: Transaction, account: Account, *, only_provisional: bool = False) -> int:
    """Delete a person's learned days, in every modality, and count them."""
    count = 0
    for key in account.person.templates:
        try:
            stored = LEARNED.get(tx, account, key)
        except Tampered:
            LEARNED.delete(tx, account, key)
            continue
        for number, template in stored.items():
            if template.provisional or not only_provisional:
                LEARNED.remove(tx, account, key, number)
                count += 1
    return count


def confirm(tx: Transaction, account: Account) -> int:
    """Clear the marks that second chances left, and count those days."""
    count = 0
    for key in account.person.templates:
        for number, template in LEARNED.get(tx, account, key).items():
            count += template.by_pin
            with_pin = template.with_pin or template.by_pin
            cleared = dataclasses.replace(
                template, with_pin=with_pin, by_pin=False, provisional=False
            )
            LEARNED.update(tx, account, key, number, cleared)
    return count


def _kept(
    recognizer: Recognizer, stored: Mapping[int, Template], now: float
) -> dict[int, LearnedDay]:
    numbers = {}
    for number, template in stored.items():
        with_pin = template.with_pin or template.by_pin
        numbers[LearnedDay(template.created, embedding_of(recognizer, template), with_pin)] = number
    return {numbers[day]: day for day in learning.kept(list(numbers), now)}
