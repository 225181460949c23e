"""Asking where the signal comes from, and getting it."""

import asyncio
import math
from pathlib import Path

from textual.app import App

from authcore.errors import InputError
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu
from authcore.tui.console.measuring import Input
from authcore.tui.console.picker import Picker
from authcore.tui.console.session import FILES, SIMULATOR, ConsoleSession

_ANOTHER = "another sensor"
_NO_SENSOR = "No sensor is set up yet. You can use files, or try everything on simulated people."


async def choose_source(app: App[None], session: ConsoleSession) -> bool:
    """Let the operator set `session.source`, and say whether they did."""
    own = session.own_sensor
    plugged_in = [found for found in await asyncio.to_thread(session.plugged_in) if found != own]
    choices = [Choice(own, own, "This site's sensor.")] if own else []
    choices += [Choice(found, found, "Plugged in now.") for found in plugged_in]
    choices.append(Choice(FILES, "Recording files", "EDF, CSV, WFDB, or a device's own export."))
    if session.profile.modality == "ecg":
        about = "A made-up heart for each name. Not for a real door."
        choices.append(Choice(SIMULATOR, "The simulator", about))
    choices.append(Choice(_ANOTHER, "Another sensor…", "Name its plugin and its port."))
    text = "" if own else _NO_SENSOR
    menu = Menu("Where does the signal come from?", text, choices, session.source or "")
    source = await app.push_screen_wait(menu)
    if source == _ANOTHER:
        source = await app.push_screen_wait(_sensor_form(session))
    session.source = source or session.source
    return source is not None


def _sensor_form(session: ConsoleSession) -> Form[str]:
    def checked(typed: dict[str, str]) -> str:
        if not (spec := typed["sensor"].strip()):
            raise InputError("There is no sensor's name; type one.")
        session.sensor(spec)
        return spec

    installed = ", ".join(sorted(session.engine.registry.provided("sensor")))
    text = f"Installed: {installed}.\nTo keep a sensor, press s on the System page."
    field = FormField("sensor", "Sensor", hint="such as serial:/dev/ttyACM0")
    return Form("Another sensor", text, [field], "Use it", checked)


async def obtain(app: App[None], session: ConsoleSession, simulated: str, why: str) -> Input | None:
    """The input for one measurement. The simulator plays `simulated`; a picker says `why`."""
    if session.source is None:
        await choose_source(app, session)
    if session.source is None:
        return None
    if session.source == FILES:
        return await pick_recording(app, session, why)
    label = f"simulating {simulated}" if session.source == SIMULATOR else session.source
    return Input(label, await asyncio.to_thread(session.sensor, session.source, simulated))


async def pick_recording(app: App[None], session: ConsoleSession, why: str = "") -> Input | None:
    """A recording that the operator picks, already read."""

    def read(path: Path, typed: dict[str, str]) -> Input:
        rate, channel = _rate(typed["rate"]), typed["channel"].strip() or None
        signal = session.engine.read(path, rate=rate, channel=channel)
        session.folder = path.parent
        return Input(path.name, signal)

    setup = session.setup
    fields = [
        FormField("rate", "Rate, Hz", f"{setup.rate:g}" if setup.rate else "", "as --rate"),
        FormField("channel", "Channel", setup.channel or "", "as --channel"),
    ]
    return await app.push_screen_wait(Picker("Open a recording", why, session.folder, read, fields))


def _rate(typed: str) -> float | None:
    if not typed.strip():
        return None
    try:
        if 0 < (rate := float(typed)) < math.inf:
            return rate
    except ValueError:
        pass
    raise InputError(f"{typed} is not a sampling rate; type a number of Hz, such as 250.")
