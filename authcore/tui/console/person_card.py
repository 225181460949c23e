"""One person: their details, why they are rejected, and the forms that change them."""

from __future__ import annotations

import asyncio
import functools
import json
import math
import re
import statistics
from collections.abc import Iterator
from datetime import tzinfo
from typing import IO, TYPE_CHECKING, Any

from textual.app import App
from textual.content import Content
from textual.widgets import Digits

from authcore.errors import InputError
from authcore.policy.lockout import FAILURES_TO_DISABLE
from authcore.policy.person import access_text, detail_text
from authcore.policy.schedule import show_duration
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, Notice, file_form
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Text, moment, signed, toned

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


class PersonForms:
    """A method for each of the `actions` that asks first. Its form gives what was done."""

    def __init__(self, session: ConsoleSession, listing: PersonStatus) -> None:
        self._engine, self._roster = session.engine, session.roster
        self._person, self.name = listing.person, listing.person.name
        self._shown = listing.to_json(session.roster.zone)

    def edit(self) -> Form[str]:
        shown = self._shown
        text_of = functools.partial(detail_text, self._person, zone=self._roster.zone)
        pin_hint = "leave empty to keep it" if shown["has_pin"] else "none; 4 to 32 digits"
        fields = [
            FormField("badge", "Badge", shown["badge"] or "", "none"),
            FormField("pin", "New PIN", hint=pin_hint, secret=True),
            FormField("repeated", "PIN again", secret=True, repeats="pin"),
            FormField("expires", "Expires", moment(shown["expires"] or ""), "never; or YYYY-MM-DD"),
            FormField("doors", "Doors", ", ".join(shown["doors"]), "all; or main, lab"),
            FormField("hours", "Hours", shown["hours"] or "", "any time; or Mon-Fri 08:00-18:00"),
            FormField("groups", "Groups", text_of("groups"), "not used; or staff, lab"),
            FormField("starts", "Starts", text_of("starts"), "now; or YYYY-MM-DD"),
            FormField("employee_id", "Employee ID", text_of("employee_id"), "none"),
        ]

        def save(typed: dict[str, str]) -> str:
            changed = {b.name: typed[b.name] for b in fields if typed.get(b.name, "") != b.value}
            if not changed:
                return "Nothing was changed."
            saved = self._roster.set(self.name, disabled=None, **changed)
            access = access_text(saved.person, self._roster.zone)
            return " ".join([f"Saved {self.name}. Access: {access}.", *saved.warnings])

        return Form(f"Edit {self.name}", "", fields, "Save", save)

    def exempt(self) -> Form[str]:
        until = self._shown["exempt_until"] if self._shown["status"] == "exempt" else ""

        def save(typed: dict[str, str]) -> str:
            day = typed["until"].strip()
            if not (day or until):
                raise InputError("An exemption needs an end; type its last day.")
            self._roster.set(self.name, exempt_until=day)
            if day:
                return f"{self.name} is exempt until {day}."
            return f"{self.name} is no longer exempt."

        text = "Badge and PIN alone let them in, as for a bandaged hand. Each entry is audited."
        hint = "empty ends the exemption" if until else "YYYY-MM-DD"
        field = FormField("until", "Last day", moment(until), hint)
        return Form(f"Exempt {self.name}", text, [field], "Save", save)

    def disable(self) -> Form[str]:
        disable = not self._person.disabled
        verb = "Disable" if disable else "Enable"

        def save(_: object) -> str:
            self._roster.set(self.name, disabled=disable)
            return f"{verb}d {self.name}."

        text = "No door will let them in. Their data is kept." if disable else "They get in again."
        return Form(f"{verb} {self.name}?", text, [], verb, save, danger=disable)

    def clear_pin(self) -> Form[str]:
        def save(_: object) -> str:
            self._roster.set(self.name, pin="")
            return f"{self.name} has no PIN now."

        text = "Where a PIN is asked for, they cannot get in until they have a new one."
        return Form(f"Clear the PIN of {self.name}?", text, [], "Clear", save, danger=True)

    def lost_badge(self) -> Form[str]:
        def save(typed: dict[str, str]) -> str:
            self._roster.lose_badge(self.name, new=typed["new"])
            return f"Stopped the badge of {self.name}."

        text = f"The badge {self._person.badge} stops working, and whoever tries it is reported."
        field = FormField("new", "New badge", hint="none yet")
        return Form(f"{self.name} lost their badge", text, [field], "Stop it", save)

    def found_badge(self) -> Form[str]:
        def save(typed: dict[str, str]) -> str:
            return f"Found the badge of {self._roster.find_badge(typed['badge']).person.name}."

        text = "It is no longer reported. They get it back, unless they have another."
        field = FormField("badge", "Badge", self._person.lost_badges[-1])
        return Form("A lost badge is found", text, [field], "Save", save)

    def remove(self) -> Form[str]:
        def remove(_: object) -> str:
            self._engine.remove(self.name)
            return self._engine.store.removal_text(self.name)

        text = (
            "Their templates and their key are deleted, and their audit entries lose their name. "
            "This cannot be undone. Earlier backups still hold them."
        )
        return Form(f"Remove {self.name}?", text, [], "Remove for good", remove, danger=True)

    def export(self) -> Form[str]:
        def write(file: IO[bytes], _: object) -> None:
            file.write(json.dumps(self._roster.export(self.name), indent=1).encode() + b"\n")

        stem = "-".join(re.findall(r"\w+", self.name))[:40] or "person"
        text = "Their details, templates and audit entries, as JSON: health data, unencrypted."
        return file_form(f"Export {self.name}", text, f"{stem}.json", write)


def code_notice(name: str, code: str, valid_s: int, *warnings: str) -> Notice:
    how = (
        f"{name} types {code} at the kiosk, gives consent there, and enrols on the door's own "
        f"sensor. It works once, within {show_duration(valid_s)}."
    )
    warned = [Text(toned(f"! {warning}", "warn")) for warning in warnings]
    return Notice("Code for the kiosk", "", Digits(code), Text(how), *warned)
