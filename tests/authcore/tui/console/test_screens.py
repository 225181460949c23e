"""Every screen, from fixed values: none depends on a model, the clock, a path or a random key.

After a change that is meant, look at the report and run pytest with --snapshot-update.
"""

import dataclasses
import threading
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from authcore import Decision, Epochs, Retry, Signal, Span
from authcore.access.enroll import Enrollment
from authcore.admin.doctor import Finding
from authcore.errors import NoStore
from authcore.policy.lockout import LockoutState
from authcore.policy.person import Consent, Person
from authcore.policy.policy import Group, Holiday, Lockdown, SiteRules
from authcore.recognition.inspection import EnrollmentProgress, Feedback, Inspection
from authcore.recognition.looks import Look
from authcore.recognition.profile import EnrollmentRules
from authcore.store import audit, people
from authcore.store.kinds import KIOSK_STATUSES, KioskStatus
from authcore.tui.console import dialogs, system_page
from authcore.tui.console.app import ConsoleApp, Welcome
from authcore.tui.console.enroll_page import EnrolledScreen
from authcore.tui.console.live import AttemptScreen, RecordScreen
from authcore.tui.console.measuring import FinishedEnrollment
from authcore.tui.console.person_card import code_notice
from authcore.tui.console.session import ConsoleOptions, ConsoleSession, Locked
from support.console import Operator

SMALL, LARGE = (80, 24), (140, 40)
BEAT = np.interp(
    np.arange(200),
    [0, 25, 35, 45, 60, 66, 73, 80, 115, 140, 165],
    [0, 0, 1, 0, 0, 9, -3, 0, 0, 3, 0],
)
PEAKS = tuple(0.264 + 0.8 * np.arange(8))
SHAKEN = Span(3.1, 4.0, "motion", "beats")
RAW = Signal(np.tile(BEAT, 8), 250, ("ECG",), "mV")
EPOCHS = Epochs(
    np.outer(np.linspace(0.6, 1.3, 8), BEAT)[:, None],
    250,
    np.arange(8) * 0.8,
    (None,) * 4 + ("motion",) + (None,) * 3,
    ("ECG",),
)
FEEDBACK = Feedback(6.4, True, 0.6, 7, 75.0, "Hold still.", PEAKS, PEAKS[4:5], (SHAKEN,))
LOOKS = [
    Look(2.0, 0.5, None, Retry("too noisy")),
    Look(4.0, 0.5, 0.31, None),
    Look(6.4, 0.5, 0.62, None),
]
CAPTURE = SimpleNamespace(seconds=6.4, tail=lambda s: RAW.crop(6.4 - min(s, 6.4), 6.4))


@pytest.fixture
def snap(snap_compare, local, monkeypatch):
    """Compares the screen that `scene` leads to."""
    monkeypatch.setattr(ConsoleSession, "plugged_in", lambda _: ["serial:/dev/ttyACM0"])
    pinned = {"steps": (), "looks_s": (2.0, 4.0, 6.4, 12.0), "enrolment": EnrollmentRules(20.0)}
    profile = dataclasses.replace(local.profile, **pinned)

    def compare(scene, size=SMALL):
        async def run(pilot):
            operator = Operator(pilot)
            await operator.sees("Who are you enrolling?")
            await scene(operator)
            await operator.until(lambda: "Quit" in operator.screen or pilot.app.screen.is_modal)
            before = None
            while before != (before := pilot.app.screen._compositor.render_strips()):
                await pilot.pause(0.06)
            # Reading a dialog's strips caches it without the page that shows through it.
            pilot.app.screen.refresh()
            await pilot.pause(0.06)

        app = ConsoleApp(ConsoleOptions(local.context.site, profile, clock=local.clock))
        return snap_compare(app, terminal_size=size, run_before=run)

    return compare


@pytest.fixture
def staff(local):
    now, context = local.time, local.context
    enrolled = {"templates": {"ecg": 2}, "consent": Consent(now - 86400, "")}
    persons = [
        Person("Ada Lovelace", now, badge="1815", hours="Mon-Fri 08:00-18:00", **enrolled),
        Person("José Álvarez", now, badge="2001", expires=now - 60, **enrolled),
        Person("[/bold]", now, disabled=True, **enrolled),
        Person("김민수", now),
    ]
    rules = SiteRules(
        groups=(Group("staff", ("main", "lab"), "Mon-Fri 08:00-18:00"),),
        holidays=(Holiday(date(2031, 12, 24), date(2031, 12, 26), "Christmas", yearly=True),),
        lockdown=Lockdown(doors=("lab",)),
        new_site=True,
    )
    with context.store.transaction("exclusive") as tx:
        tx.rules = rules
        KIOSK_STATUSES.put(tx, b"1", KioskStatus("lab", now, None, version="2.0.0"))
        ada, *_ = people.add(tx, persons)
        people.save_lockout(tx, ada, LockoutState(5, now + 25, (), (True,) * 3 + (False,) * 5))
        for outcome, reason, score in (("accept", "match", 0.62), ("reject", "no match", 0.31)):
            personal = audit.PersonalPart("Ada Lovelace", score, 0.5, 6.4)
            audit.append(
                tx, now, audit.AuditEvent("verify", outcome, reason, "main"), ada, personal
            )


def job(operator, run=None, **fields):
    """A measurement that stands still, or ends with what `run` gives."""
    over = threading.Event()
    still = {"capture": None if run else CAPTURE, "signal": RAW, "feedback": FEEDBACK}
    return SimpleNamespace(
        session=operator.app.session,
        given=SimpleNamespace(label="serial"),
        name="Ada Lovelace",
        run=run or over.wait,
        cancel=over.set,
        **still | fields,
    )


@pytest.mark.parametrize("locked", [False, True], ids=["new", "locked"])
def test_welcome(snap, local, locked):
    paths = {"database": Path("/srv/door/authcore.db"), "key_file": Path("/srv/door/authcore.key")}
    setup = ConsoleOptions(dataclasses.replace(local.context.site, **paths), local.profile)

    async def scene(operator):
        await operator.app.push_screen(Welcome(setup, Locked() if locked else NoStore()))

    assert snap(scene)


KEYS = {
    "doors": [("f9", "Christmas")],
    "add": [("f4", "4 people"), ("ctrl+t", "day pass")],
    "enrol": [],
    "consent": [("A", "A"), ("enter", "They agree")],
    "source": [("f8", "Another sensor")],
    "verify": [("f3", "Who do they say")],
    "help": [("f1", "Help: Enrol")],
    "people": [("f4", "4 people"), ("down", "locked for")],
    "actions": [("f4", "4 people"), ("down", "locked for"), ("enter", "Remove for good")],
    "edit": [("f4", "4 people"), ("down", "locked for"), ("enter", "Unlock"), ("e", "New PIN")],
}


@pytest.mark.parametrize(
    ("name", "size"),
    [*((name, SMALL) for name in KEYS), ("people", LARGE)],
    ids=[*KEYS, "people_large"],
)
def test_page(snap, staff, name, size):
    async def scene(operator):
        for key, then in KEYS[name]:
            await operator.press(key, then=then)
        await operator.sees(*["no match"] * (size == LARGE))

    assert snap(scene, size)


def test_audit(snap, staff, monkeypatch):
    opened = audit._open
    monkeypatch.setattr(audit, "_open", lambda *a: dataclasses.replace(opened(*a), device="0a1b"))
    assert snap(lambda operator: operator.press("f5", then=["intact", "device 0a1b"]))


def test_picker(snap, monkeypatch):
    for name in ("monday.edf", "friday.csv"):
        Path(name).touch()
    monkeypatch.setattr(dialogs, "_ending", lambda *_: "/srv/recordings")

    async def scene(operator):
        await operator.press("f6", then="Open a recording")
        await operator.press("enter", then="monday.edf")

    assert snap(scene)


def test_code(snap):
    assert snap(
        lambda operator: operator.app.push_screen(code_notice("Ada", "1234-5678-9012", 900))
    )


@pytest.mark.parametrize("size", [SMALL, LARGE], ids=["small", "large"])
def test_recording(snap, size):
    async def scene(operator):
        screen = RecordScreen(job(operator, progress=EnrollmentProgress(7, 25)))
        await operator.app.push_screen(screen)
        await operator.sees("7 of 25 good beats")

    assert snap(scene, size)


@pytest.mark.parametrize("factors", [{}, {"badge": "1815", "pin": "2468"}], ids=["asking", "done"])
def test_enrolled(snap, local, factors):
    local.roster.add("Ada Lovelace", **factors)
    enrolled = FinishedEnrollment(Enrollment("Ada Lovelace", "ecg", 1, 7, 20.0, ()), [EPOCHS], ())

    async def scene(operator):
        await operator.app.push_screen(EnrolledScreen(operator.app.session, enrolled))
        await operator.sees("is enrolled" if factors else "they choose")

    assert snap(scene)


@pytest.mark.parametrize("stage", ["measuring", "accepted", "refused"])
def test_attempt(snap, stage):
    accepted = Decision("accept", "Ada Lovelace", "match", 0.62, 0.5, 6.4)
    refused = Decision("refused", "Ada Lovelace", "locked: too many failures; wait 25 s")
    fields, then = {
        "measuring": ({"looks": LOOKS[:2]}, "0.310"),
        "accepted": ({"looks": LOOKS, "run": lambda: accepted}, "Accepted"),
        "refused": ({"looks": [], "run": lambda: refused, "signal": None}, "Refused"),
    }[stage]

    async def scene(operator):
        await operator.app.push_screen(
            AttemptScreen(job(operator, stranger_score=0.0, explanation=[], **fields))
        )
        await operator.sees(then)

    assert snap(scene)


def test_inspect(snap):
    found = RAW.replace(rejected=(SHAKEN,), events={"beats": PEAKS}, epochs=EPOCHS)

    async def scene(operator):
        await operator.press("f6", then="Open a recording")
        operator.app.screen.page.show(
            "monday.edf", Inspection((("input", RAW), ("beats", found)), None)
        )
        await operator.sees("8 beats found", "╵2 s", "Zoom")

    assert snap(scene)


@pytest.mark.parametrize("size", [SMALL, LARGE], ids=["small", "large"])
def test_system(snap, monkeypatch, size):
    findings = [
        Finding("kiosk", "problem", "lab: silent for 12 min; check it"),
        Finding("key", "note", "there is no recovery key"),
        Finding("audit", "ok", "31 entries, chain intact"),
    ]
    monkeypatch.setattr(system_page, "_health", lambda _: findings)
    monkeypatch.setattr(system_page, "_policy", lambda _: [("Impostors who pass", "1 in 1,000")])
    monkeypatch.setattr(system_page, "_profile", lambda _: [("Name", "ecg")])
    monkeypatch.setattr(system_page, "_plugins", lambda _: [("filters", "notch, resample")])
    assert snap(lambda operator: operator.press("f7", then=["1 problem", "silent"]), size)
