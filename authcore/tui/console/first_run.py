"""The three questions of a new site: its door's name, a second factor and a recovery key."""

from __future__ import annotations

import asyncio

from textual.app import App

from authcore.errors import AuthcoreError
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, Notice
from authcore.tui.console.session import ConsoleOptions, ConsoleSession
from authcore.tui.console.widgets import Text

_FACTORS = (
    Choice("", "Not yet", "The heartbeat alone, for trying it out."),
    Choice("badge", "A badge", "They swipe it, and then touch the sensor."),
    Choice("pin", "A PIN", "They type their name and PIN, and then touch the sensor."),
    Choice("badge pin", "A badge and a PIN"),
)


async def first_run(
    app: App[None], setup: ConsoleOptions, *, protected: bool
) -> ConsoleSession | None:
    """Make the store, with a passphrase if it is to be `protected`. None if they back out."""
    if (session := await app.push_screen_wait(_door_form(setup, protected))) is None:
        return None
    text = (
        "A heartbeat is not a secret, so a real door should ask for something more. "
        "`authcore policy set --factors` changes this later."
    )
    if factors := await app.push_screen_wait(Menu("2 of 3: a second factor", text, _FACTORS)):
        try:
            policy = session.engine.policy
            session.policy = await asyncio.to_thread(policy.set, factors=factors.split())
        except AuthcoreError as error:
            await app.push_screen_wait(Notice("No second factor was set", str(error)))
    await offer_recovery_key(app, session, "3 of 3: make a recovery key?")
    return session


def _door_form(setup: ConsoleOptions, protected: bool) -> Form[ConsoleSession]:
    def create(typed: dict[str, str]) -> ConsoleSession:
        return setup.create(typed["door"], typed.get("passphrase"))

    fields = [FormField("door", "Door", setup.site.door.door, "such as main or lab")]
    text = "Groups, reports and the audit know this device by its door's name."
    if protected:
        fields += [
            FormField("passphrase", "Passphrase", secret=True, needed=True),
            FormField("repeated", "Again", secret=True, repeats="passphrase"),
        ]
        text += (
            "\n\nNo key file is made, so a kiosk cannot start until someone types the passphrase."
        )
    return Form("1 of 3: name this door", text, fields, "Make the store", create)


async def offer_recovery_key(app: App[None], session: ConsoleSession, title: str) -> bool:
    """Make one if they agree, show it once, and say whether there is one now."""

    def add(_: object) -> str:
        return session.engine.keys.add_recovery_key("recovery")[1]

    text = "It opens the store, and later backups, if the key file or passphrase is lost."
    if key := await app.push_screen_wait(Form(title, text, [], "Make", add)):
        text = "Write it down, and lock it away. It cannot be shown again."
        await app.push_screen_wait(Notice("Recovery key", text, Text(key, "secret")))
    return bool(key)
