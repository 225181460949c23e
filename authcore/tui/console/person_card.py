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
_ADVICE = {"near": "near misses: add a day", "far": "unlike their enrolment: ask them"}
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
    badge = toned(shown["badge"]) if shown["badge"] else _none("none")
    if shown["lost_badges"]:
        badge += toned(f" (lost: {', '.join(shown['lost_badges'])})", "warn")
    yield "ID", shown["employee_id"] or _none("none")
    yield "Badge", badge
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
        return marks + toned(f"\n{_ADVICE[trouble]}", "warn")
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


def why_rejected(shown: dict[str, Any], template_key: str) -> list[str]:
    """The latest miss of a person as `people show` gives them, against their enrollment."""
    if not shown["misses"]:
        return []
    miss = shown["misses"][-1]
    templates = shown["modalities"].get(template_key, {}).get("templates", [])
    compared = []
    for field, wording in (("heart_rate_bpm", "Heart rate {:.0f}"), ("quality", "Quality {:.0%}")):
        known = [template[field] for template in templates if template[field] is not None]
        if miss[field] is not None and known:
            enrolled = wording.split()[-1].format(statistics.median(known))
            compared.append(f"{wording.format(miss[field])} ({enrolled} at enrolment).")
    if miss["near"]:
        return ["A near miss: add a day.", " ".join(compared)]
    return ["Unlike their enrolment. If it was them, add a day.", " ".join(compared)]


async def review(app: App[None], session: ConsoleSession, name: str) -> str | None:
    """Show a person's latest miss and learned days. Gives the action of the People page to take."""
    key = session.profile.template_key
    shown = await asyncio.to_thread(session.roster.show, name)
    days = shown["modalities"].get(key, {}).get("learned", [])
    by_pin = [moment(day["created"]) for day in days if day["second_chance"]]
    lines, choices = [f"Doors have learned {counted(len(days), 'day')}."], []
    if by_pin:
        listed = ", ".join(by_pin[-_MOST_LISTED:])
        if len(by_pin) > _MOST_LISTED:
            listed += f", and {len(by_pin) - _MOST_LISTED} earlier"
        lines.append(f"To review, let in by PIN: {listed}.")
        choices.append(Choice("confirm_learned", "That was them: keep those days"))
        choices.append(Choice("unlearn_by_pin", "Discard those, and what was learned through them"))
    if days:
        choices.append(Choice("unlearn", "Discard all learned days"))
    if shown["misses"]:
        lines += ["", f"Latest rejection, {moment(shown['misses'][-1]['time'])}:"]
        lines += why_rejected(shown, key)
        choices.append(Choice("add", "That rejection was them: add a day"))
        choices.append(Choice("edit", "It was someone else: change their badge and PIN"))
    return await app.push_screen_wait(Menu(name, "\n".join(lines), [Choice("", "Close"), *choices]))
