"""Adding, changing and removing operators, from the System page."""

from __future__ import annotations

import asyncio
from typing import Any

from textual.app import App

from authcore.tui.console.dialogs import Choice, Form, FormField, Menu
from authcore.tui.console.session import ConsoleSession

_ROLES = [
    Choice("admin", "Admin", "Everything."),
    Choice("enroller", "Enroller", "People, but no rules or keys."),
    Choice("auditor", "Auditor", "Reads people and the audit, and changes nothing."),
]
_SECRET = [
    FormField("secret", "Secret", hint="8 characters or more", secret=True, needed=True),
    FormField("repeated", "Again", secret=True, repeats="secret"),
]
_FIRST = (
    "There are none, so whoever has the key may do anything. Once there is an admin, everyone "
    "signs in. Make a recovery key first: only that helps if every admin's secret is lost."
)


async def manage_operators(app: App[None], session: ConsoleSession) -> str | None:
    """Gives what was done, if anything."""
    everyone = await asyncio.to_thread(session.engine.operators.everyone)
    choices = [Choice("", "Add an operator", key="a")]
    choices += [Choice(each["name"], f"{each['name']}, {each['role']}") for each in everyone]
    chosen = await app.push_screen_wait(Menu("Operators", "" if everyone else _FIRST, choices))
    if chosen is None:
        return None
    if chosen:
        return await _change(app, session, next(o for o in everyone if o["name"] == chosen))
    role = await app.push_screen_wait(Menu("Their role", "", _ROLES)) if everyone else "admin"

    def add(typed: dict[str, str]) -> str:
        added = session.engine.operators.add(typed["name"], str(role), typed["secret"])
        return f"Added {added['name']}, as {role}."

    fields = [FormField("name", "Name", needed=True), *_SECRET]
    form = Form(f"Add an {role}", "Let them type their own secret.", fields, "Add", add)
    return await app.push_screen_wait(form) if role else None


async def _change(app: App[None], session: ConsoleSession, operator: dict[str, Any]) -> str | None:
    admin, name = session.engine.operators, operator["name"]

    def set_secret(typed: dict[str, str]) -> str:
        admin.set(name, secret=typed["secret"])
        return f"{name} has a new secret."

    def remove(_: object) -> str:
        admin.remove(name)
        return f"Removed the operator {name}."

    choices = [
        Choice("role", "Change their role"),
        Choice("secret", "Give them a new secret, and end any lock"),
        Choice("remove", "Remove them"),
    ]
    action = await app.push_screen_wait(Menu(name, "", choices))
    if action == "secret":
        return await app.push_screen_wait(
            Form(f"A new secret for {name}", "", _SECRET, "Save", set_secret)
        )
    if action == "remove":
        text = "They can no longer sign in. The audit keeps their name."
        return await app.push_screen_wait(
            Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)
        )
    if action and (
        role := await app.push_screen_wait(Menu("Their role", "", _ROLES, operator["role"]))
    ):
        await asyncio.to_thread(admin.set, name, role=role)
        return f"{name} is now an {role}."
    return None
