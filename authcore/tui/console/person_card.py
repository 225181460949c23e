"""One person's details, and what can be done about them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from datetime import tzinfo
from typing import TYPE_CHECKING

from textual.content import Content

from authcore.policy.details import detail_text
from authcore.policy.lockout import FAILURES_TO_DISABLE
from authcore.text import counted
from authcore.tui.console.dialogs import Choice
from authcore.tui.console.misses import ADVICE
from authcore.tui.console.words import moment, signed, toned

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus

_RECENT = 12


def facts(listing: PersonStatus, zone: tzinfo | None) -> Iterator[tuple[str, str | Content]]:
    """The same names for everyone, so that the eye need not search as the cursor moves."""
    shown, lockout = listing.to_json(zone), listing.lockout
    status = listing.status
    if status == "locked":
        status = f"locked for {math.ceil(listing.lock_left_s)} s more"
    elif status == "exempt":
        status = f"exempt until {moment(shown['exempt_until'])}"
    elif lockout.failures >= FAILURES_TO_DISABLE:
        status = "disabled until unlocked"
    templates = ", ".join(f"{count} {kind.upper()}" for kind, count in shown["templates"].items())
    yield "Name", toned(shown["name"], bold=True)
    yield "Status", toned(*signed(listing.status, status))
    yield "Failures", f"{lockout.failures} in a row" if lockout.failures else _none("none")
    yield "Lately", _outcomes(listing)
    yield "Templates", templates or _none("none")
    yield "Consent", moment(shown["consent"]["time"]) if shown["consent"] else _none("not yet")
    lost = toned(f" (lost: {', '.join(shown['lost_badges'])})" * bool(shown["lost_badges"]), "warn")
    yield "ID", shown["employee_id"] or _none("none")
    yield "Badge", (toned(shown["badge"]) if shown["badge"] else _none("none")) + lost
    yield "PIN", "set" if shown["has_pin"] else _none("none")
    grouped = shown["groups"] is not None
    yield "Groups", detail_text(listing.person, "groups", zone) or _none("not used")
    yield "Doors", ", ".join(shown["doors"]) or _none("by group" if grouped else "all")
    yield "Hours", shown["hours"] or _none("by group" if grouped else "any time")
    yield "Starts", detail_text(listing.person, "starts", zone) or _none("at once")
    yield "Expires", moment(shown["expires"]) if shown["expires"] else _none("never")


def _none(word: str) -> Content:
    return toned(word, "muted")


def _outcomes(listing: PersonStatus) -> Content:
    outcomes = listing.lockout.outcomes[-_RECENT:]
    marks = Content(" ").join(toned("✓", "good") if ok else toned("✗", "bad") for ok in outcomes)
    if trouble := listing.lockout.trouble:
        return marks + toned(f"\n{ADVICE[trouble]}", "warn")
    return marks if outcomes else _none("no attempts")


def actions(listing: PersonStatus) -> list[Choice]:
    """What applies to this person. Each value is an action of the People page."""
    person, lockout = listing.person, listing.lockout
    barred = lockout.failures or lockout.throttled
    offered = [
        (barred, "u", "unlock", f"Unlock, clearing {counted(lockout.failures, 'failure')}"),
        (True, "e", "edit", "Edit badge, PIN, groups, doors, hours and dates"),
        (True, "a", "add", "Add a day" if person.templates else "Enrol now"),
        (True, "k", "invite", "Give a code to enrol at the kiosk"),
        (person.templates, "v", "verify", "Verify"),
        (person.templates, "n", "learned", "Review misses and learned days"),
        (True, "l", "log", "Show their audit entries"),
        (True, "x", "exempt", "Exempt: badge and PIN alone, for a time"),
        (person.pin, "p", "clear_pin", "Clear their PIN"),
        (person.badge, "b", "lost_badge", "Report their badge lost"),
        (person.lost_badges, "f", "found_badge", "Their lost badge is found"),
        (True, "d", "disable", "Enable" if person.disabled else "Disable"),
        (True, "o", "export", "Export their data"),
        (True, "r", "remove", "Remove for good"),
    ]
    return [Choice(action, label, key=key) for applies, key, action, label in offered if applies]
