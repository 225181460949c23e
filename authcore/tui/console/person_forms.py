"""The dialogs that change people. Each gives what to tell the operator once it is done."""

from __future__ import annotations

import functools
import json
import re
from typing import TYPE_CHECKING

from textual.widgets import Digits

from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.policy.details import access_text, detail_text
from authcore.policy.schedule import show_duration
from authcore.tui.console.dialogs import Form, FormField, Notice
from authcore.tui.console.picker import typed_path
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Text
from authcore.tui.console.words import moment

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus


def edit_form(session: ConsoleSession, listing: PersonStatus, text: str = "") -> Form[str]:
    """A person's details. Only what was changed is saved."""
    shown, name = listing.to_json(session.roster.zone), listing.person.name
    text_of = functools.partial(detail_text, listing.person, zone=session.roster.zone)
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
        saved = session.roster.set(name, disabled=None, **changed)
        person = saved.person
        news = f"Saved {name}. Access: {access_text(person, session.roster.zone)}."
        return " ".join([news, *saved.warnings])

    return Form(f"Edit {name}", text, fields, "Save", save)


def exempt_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """The last day on which badge and PIN alone let a person in."""
    name = listing.person.name
    until = (
        listing.to_json(session.roster.zone)["exempt_until"] if listing.status == "exempt" else ""
    )

    def save(typed: dict[str, str]) -> str:
        day = typed["until"].strip()
        if not (day or until):
            raise InputError("An exemption needs an end; type its last day.")
        session.roster.set(name, exempt_until=day)
        return f"{name} is exempt until {day}." if day else f"{name} is no longer exempt."

    text = "Badge and PIN alone will let them in, as for a bandaged hand. Each entry is audited."
    hint = "empty ends the exemption" if until else "YYYY-MM-DD"
    return Form(
        f"Exempt {name}", text, [FormField("until", "Last day", moment(until), hint)], "Save", save
    )


def disable_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Turn a person's access off, or on again."""
    name, disable = listing.person.name, not listing.person.disabled
    verb = "Disable" if disable else "Enable"

    def save(_: object) -> str:
        session.roster.set(name, disabled=disable)
        return f"{verb}d {name}."

    text = "No door will let them in. Their data is kept." if disable else "They can get in again."
    return Form(f"{verb} {name}?", text, [], verb, save, danger=disable)


def clear_pin_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Take a person's PIN away."""
    name = listing.person.name

    def save(_: object) -> str:
        session.roster.set(name, pin="")
        return f"{name} has no PIN now."

    text = "Where a PIN is asked for, they cannot get in until they have a new one."
    return Form(f"Clear the PIN of {name}?", text, [], "Clear", save, danger=True)


def lost_badge_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Stop a person's badge."""
    name = listing.person.name

    def save(typed: dict[str, str]) -> str:
        session.roster.lose_badge(name, new=typed["new"])
        return f"Stopped the badge of {name}."

    text = f"The badge {listing.person.badge} stops working, and whoever tries it is reported."
    field = FormField("new", "New badge", hint="none yet")
    return Form(f"{name} lost their badge", text, [field], "Stop it", save)


def found_badge_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Stop reporting a badge that has turned up."""

    def save(typed: dict[str, str]) -> str:
        return f"Found the badge of {session.roster.find_badge(typed['badge']).person.name}."

    text = "It is no longer reported. They get it back, unless they have another."
    field = FormField("badge", "Badge", listing.person.lost_badges[-1])
    return Form("A lost badge is found", text, [field], "Save", save)


def remove_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Delete a person for good."""
    name = listing.person.name

    def remove(_: object) -> str:
        session.engine.remove(name)
        return f"Removed {name}, and destroyed their key."

    text = (
        "Their templates and their key are destroyed, and their audit entries lose their name. "
        "This cannot be undone. Earlier backups still hold them."
    )
    return Form(f"Remove {name}?", text, [], "Remove for good", remove, danger=True)


def export_form(session: ConsoleSession, listing: PersonStatus) -> Form[str]:
    """Write all that is stored about a person to a new file."""
    name = listing.person.name

    def write(typed: dict[str, str]) -> str:
        with writing_for_user(path := typed_path(typed["file"]), overwrite=False) as file:
            file.write(json.dumps(session.roster.export(name), indent=1).encode() + b"\n")
        return f"Wrote {path}."

    stem = "-".join(re.findall(r"\w+", name))[:40] or "person"
    text = "Their details, templates and audit entries, as JSON. It is health data, unencrypted."
    return Form(
        f"Export {name}", text, [FormField("file", "File", f"{stem}.json")], "Export", write
    )


def code_notice(name: str, code: str, valid_s: int) -> Notice:
    """The code with which a person enrols at a kiosk."""
    how = (
        f"{name} types {code} at the kiosk, gives consent there, and enrols on the door's own "
        f"sensor. It works once, within {show_duration(valid_s)}."
    )
    return Notice("Code for the kiosk", "", Digits(code), Text(how))
