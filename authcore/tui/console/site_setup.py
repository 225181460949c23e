"""Setting a site up: the first run's four steps, and the same choices and the policy later on."""

from __future__ import annotations

import asyncio
import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

from textual.app import App
from textual.content import Content

from authcore.errors import InputError
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, Notice
from authcore.tui.console.session import ConsoleOptions, ConsoleSession
from authcore.tui.console.widgets import Text, signed, toned

if TYPE_CHECKING:
    from authcore.admin.doctor import Finding

_LATER = Choice("", "Not now", "You can do this later, on the System page (F7).")
_ANOTHER = Choice("another", "Another sensor…", "Name its plugin and its port.")


async def first_run(
    app: App[None], setup: ConsoleOptions, *, protected: bool
) -> ConsoleSession | None:
    """Make the store, with a passphrase if it is to be `protected`. None if they back out."""
    session = await app.push_screen_wait(_door_form(setup, protected))
    if session is not None:
        await set_up_sensor(app, session, "2 of 4: this door's sensor")
        await set_up_output(app, session, "3 of 4: what opens the door")
        await offer_recovery_key(app, session, "4 of 4: make a recovery key?")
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
        text += "\n\nThere is no key file, so a kiosk cannot start until someone types this."
    return Form("1 of 4: name this door", text, fields, "Make the store", create)


async def set_up_sensor(app: App[None], session: ConsoleSession, title: str) -> None:
    """Save a sensor in the site file and test it, until it passes or the operator goes on."""
    engine, setup = session.engine, session.setup

    def save(typed: dict[str, str]) -> str:
        spec = typed["sensor"].strip()
        if not spec:
            raise InputError("There is no sensor's name; type one.")
        engine.device.set_sensor(spec, setup.rate, setup.channel)
        session.source = setup.sensor = spec
        return spec

    while True:
        plugged_in = await asyncio.to_thread(session.plugged_in)
        found = dict.fromkeys(filter(None, [session.own_sensor, *plugged_in]))
        choices = [Choice(spec, spec) for spec in found]
        choices += [_ANOTHER, _LATER] if found else [_LATER, _ANOTHER]
        text = "The kiosk and this console will use it." if found else "None is plugged in."
        chosen = await app.push_screen_wait(Menu(title, text, choices))
        if not chosen:
            return
        field = FormField(
            "sensor", "Sensor", chosen if chosen in found else "", "such as serial:/dev/ttyACM0"
        )
        text = f"Installed: {', '.join(sorted(engine.registry.provided('sensor')))}."
        if await app.push_screen_wait(Form(title, text, [field], "Save", save)):
            text = "Touch the sensor, and hold still for five seconds."
            if await _test(app, "sensor", text, lambda: engine.doctor.sensor(engine.sensor)):
                return


async def set_up_output(app: App[None], session: ConsoleSession, title: str) -> None:
    """Save an output in the site file and test it, until it passes or the operator goes on."""
    device, doctor = session.engine.device, session.engine.doctor
    outputs = await asyncio.to_thread(session.engine.registry.provided, "output")
    summaries = {
        name: (each.factory.__doc__ or "").split("\n")[0] for name, each in outputs.items()
    }
    choices = [_LATER, *(Choice(name, name, summaries[name]) for name in sorted(outputs))]

    def form(name: str) -> Form[str]:
        def save(typed: dict[str, str]) -> str:
            more = typed.pop("more")
            given = shlex.join(f"{option}={text}" for option, text in typed.items() if text)
            device.set_outputs([f"{name}:{given} {more}"])
            return name

        required = device.needed_options(name).items()
        fields = [FormField(option, option, hint=hint, needed=True) for option, hint in required]
        fields.append(FormField("more", "others", hint="none; or OPTION=VALUE …"))
        return Form(title, summaries[name], fields, "Save", save)

    text = "It acts when the kiosk lets someone in."
    while chosen := await app.push_screen_wait(Menu(title, text, choices)):
        saved = await app.push_screen_wait(form(chosen))
        if saved and await _test(app, "output", "This opens the door once.", doctor.outputs):
            return


async def _test(app: App[None], what: str, text: str, run: Callable[[], list[Finding]]) -> bool:
    """Offer a test and show its findings. False only if it was run and failed."""
    form = Form(f"Saved. Test the {what}?", text, [], "Test", lambda _: run())
    findings = await app.push_screen_wait(form)
    if findings is None:
        return True
    passed = all(finding.status != "problem" for finding in findings)
    lines = Content("\n").join(toned(*signed(each.status, each.detail)) for each in findings)
    title = f"The {what} works" if passed else f"The {what} has a problem"
    await app.push_screen_wait(Notice(title, lines))
    return passed


async def offer_recovery_key(app: App[None], session: ConsoleSession, title: str) -> None:
    """Make one if they agree, and show it once."""

    def add(_: object) -> str:
        return session.engine.keys.add_recovery_key("recovery")[1]

    text = "It opens the store, and later backups, if the key file or passphrase is lost."
    key = await app.push_screen_wait(Form(title, text, [], "Make", add))
    if key:
        text = "Write it down, and lock it away. It cannot be shown again."
        await app.push_screen_wait(Notice("Recovery key", text, Text(key, "secret")))


async def change_policy(app: App[None], session: ConsoleSession) -> str | None:
    """Show the policy in plain words, and change one setting. Gives what was done, if anything."""
    policy = session.engine.policy
    settings = await asyncio.to_thread(policy.choices)
    listed = [Choice(name, f"{each.title}: {each.in_force}") for name, each in settings.items()]
    name = await app.push_screen_wait(Menu("Policy", "What it takes to get in.", listed))
    if name is None:
        return None
    setting = settings[name]
    choices = {choice.label: choice for choice in setting.choices}
    listed = [Choice(label, label, choice.cost) for label, choice in choices.items()]
    label = await app.push_screen_wait(Menu(setting.title, "", listed, setting.in_force))
    if label is None:
        return None
    change = {name: choices[label].value}

    def save(_: object) -> str:
        session.policy = policy.set(**change)
        now = policy.choices()[name]
        if now.in_force != label:
            return f"Saved, but a stricter setting applies at this door: {now.in_force}."
        return f"{setting.title}: {label}."

    text = f"{choices[label].cost}\n\nIt applies at every door, from the next attempt on."
    return await app.push_screen_wait(
        Form(f"{setting.title}: {label}?", text, [], "Change", save, danger=True)
    )
