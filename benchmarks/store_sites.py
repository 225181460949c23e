"""Throwaway sites for the store's benchmarks."""

import contextlib
import dataclasses
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from authcore import Engine
from authcore.access.context import SiteContext, account_of
from authcore.policy.settings import Site
from authcore.recognition.profile import load_profile
from authcore.store import people
from authcore.store.records import REFERENCES, TEMPLATES, Reference

sys.path.append(str(Path(__file__).parents[1]))

from harness import postgres
from harness.simulated import enrollable, heartbeat, write_csv

__all__ = ["enrollable", "heartbeat", "write_csv"]

_BATCH = 5000


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="authcore-bench-") as folder:
        yield Path(folder)


def server() -> postgres.Server:
    """A PostgreSQL that syncs each commit, as a real one does."""
    if (programs := postgres.find_programs()) is None:
        sys.exit("This needs PostgreSQL's server; install it.")
    return postgres.Server(programs, durable=True)


def make_site(home: Path, names: Sequence[str], total: int = 0, url: str | None = None) -> None:
    """A store with those simulated people enrolled, and stand-ins up to `total`."""
    home.mkdir()
    (home / "authcore.toml").write_text(f'[store]\nurl = "{url}"\n' if url else "[site]")
    with SiteContext.create(Site.load(home)) as context:
        engine = Engine(context, load_profile())
        for name in names:
            engine.enroll(name, heartbeat(name))
        for start in range(len(names), total, _BATCH):
            _add_stand_ins(context, names[0], range(start, min(start + _BATCH, total)))


def _add_stand_ins(context: SiteContext, model: str, numbers: range) -> None:
    """Copies of one person's records, each with a badge and with a reference of its own."""
    random = np.random.default_rng(numbers.start)
    with context.store.transaction("exclusive") as tx:
        original = account_of(tx, model)
        (template,) = TEMPLATES.get(tx, original, "ecg").values()
        (reference,) = REFERENCES.get(tx, original, "ecg").values()
        persons = [
            dataclasses.replace(original.person, name=f"person {n}", badge=str(n)) for n in numbers
        ]
        revision = people.next_revision(tx)
        for account in people.add(tx, persons):
            vector = reference.embedding.copy()
            vector[:-1] *= random.choice([-1, 1], len(vector) - 1)  # The last one is its scale.
            own = Reference.of(reference.model, vector)
            TEMPLATES.add(tx, account, "ecg", 0, template)
            REFERENCES.add(tx, account, "ecg", revision, own)
