"""One person: their details, why they are rejected, and what can be done about them."""

from __future__ import annotations

import asyncio
import math
import statistics
from collections.abc import Iterator
from datetime import tzinfo
from typing import TYPE_CHECKING, Any

from textual.app import App
from textual.content import Content

from authcore.policy.details import detail_text
from authcore.policy.lockout import FAILURES_TO_DISABLE
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Menu
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.words import moment, signed, toned

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus

_RECENT = 12
ADVICE = {"near": "near misses: add a day", "far": "far off: someone else may have this badge"}
_MOST_LISTED = 3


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


def why_rejected(shown: dict[str, Any], modality: str) -> list[str]:
    """The latest miss of a person as `people show` gives them, against their enrolment."""
    if not shown["misses"]:
        return []
    miss, templates = (
        shown["misses"][-1],
        shown["modalities"].get(modality, {}).get("templates", []),
    )

    def compared(label: str, field: str, form: str) -> list[str]:
        known = [template[field] for template in templates if template[field] is not None]
        enrolled = f" ({form.format(statistics.median(known))} at enrolment)" if known else ""
        return [] if miss[field] is None else [f"{label} {form.format(miss[field])}{enrolled}"]

    facts = compared("Heart rate", "heart_rate_bpm", "{:.0f}") + compared(
        "Quality", "quality", "{:.0%}"
    )
    kind = (
        "A near miss: add a day." if miss["near"] else "Far off: someone else may have this badge."
    )
    return [kind, ". ".join(facts) + "."]


async def review(app: App[None], session: ConsoleSession, name: str) -> str | None:
    """Show a person's latest miss and learned days, and act on them. Gives what was done."""
    roster, modality = session.roster, session.profile.modality
    shown = await asyncio.to_thread(roster.show, name)
    days = shown["modalities"].get(modality, {}).get("learned", [])
    by_pin = [moment(day["created"]) for day in days if day["second_chance"]]
    lines = [f"Doors have learned {counted(len(days), 'day')}."]
    choices = [Choice("", "Change nothing")]
    if by_pin:
        more = f", and {len(by_pin) - _MOST_LISTED} earlier" if by_pin[_MOST_LISTED:] else ""
        lines.append(f"To review, let in by PIN: {', '.join(by_pin[-_MOST_LISTED:])}{more}.")
        choices.append(Choice("confirm", "That was them: keep those days"))
        choices.append(Choice("doubt", "Discard those, and what was learned through them"))
    if days:
        choices.append(Choice("all", "Discard all learned days"))
    if why := why_rejected(shown, modality):
        lines += ["", f"Latest rejection, {moment(shown['misses'][-1]['time'])}:", *why]
    chosen = await app.push_screen_wait(Menu(name, "\n".join(lines), choices))
    if chosen == "confirm":
        return f"Confirmed {counted(await asyncio.to_thread(roster.confirm_learned, name), 'day')}."
    if chosen:
        count = await asyncio.to_thread(roster.unlearn, name, only_second_chances=chosen == "doubt")
        return f"Discarded {counted(count, 'learned day')}."
    return None
