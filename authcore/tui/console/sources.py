"""Asking where the signal comes from, and getting it."""

from __future__ import annotations

import asyncio
import math
from pathlib import Path

from textual.app import App

from authcore.errors import InputError
from authcore.tui.console.desk import FILES, SIMULATOR, Desk
from authcore.tui.console.dialogs import Blank, Choice, Form, Menu
from authcore.tui.console.measuring import Input
from authcore.tui.console.picker import Picker

_ANOTHER = "another sensor"
_NO_SENSOR = "No sensor is set up yet. You can use files, or try everything on simulated people."


async def choose_source(app: App[None], desk: Desk) -> bool:
    """Let the operator set `desk.source`, and say whether they did."""
    own = desk.own_sensor
    plugged_in = [found for found in await asyncio.to_thread(desk.plugged_in) if found != own]
    choices = [Choice(own, own, "This site's sensor.")] if own else []
    choices += [Choice(found, found, "Plugged in now.") for found in plugged_in]
    choices.append(Choice(FILES, "Recording files", "EDF, CSV, WFDB, or a device's own export."))
    if desk.profile.modality == "ecg":
        about = "A made-up heart for each name. Not for a real door."
        choices.append(Choice(SIMULATOR, "The simulator", about))
    choices.append(Choice(_ANOTHER, "Another sensor…", "Name its plugin and its port."))
    text = "" if own else _NO_SENSOR
    menu = Menu("Where does the signal come from?", text, choices, desk.source or "")
    source = await app.push_screen_wait(menu)
    if source == _ANOTHER:
        source = await app.push_screen_wait(_sensor_form(desk))
    desk.source = source or desk.source
    return source is not None


def _sensor_form(desk: Desk) -> Form[str]:
    def checked(typed: dict[str, str]) -> str:
        if not (spec := typed["sensor"].strip()):
            raise InputError("There is no sensor's name; type one.")
        desk.sensor(spec)
        return spec

    installed = ", ".join(sorted(desk.station.registry.provided("sensor")))
    text = f"Installed: {installed}.\nTo keep a sensor, set [sensor] in the site file."
    blank = Blank("sensor", "Sensor", hint="such as serial:/dev/ttyACM0")
    return Form("Another sensor", text, [blank], "Use it", checked)


async def obtain(app: App[None], desk: Desk, simulated: str, why: str) -> Input | None:
    """The input for one measurement. The simulator plays `simulated`; a picker says `why`."""
    if desk.source is None:
        await choose_source(app, desk)
    if desk.source is None:
        return None
    if desk.source == FILES:
        return await pick_recording(app, desk, why)
    label = f"simulating {simulated}" if desk.source == SIMULATOR else desk.source
    return Input(label, await asyncio.to_thread(desk.sensor, desk.source, simulated))


async def pick_recording(app: App[None], desk: Desk, why: str = "") -> Input | None:
    """A recording that the operator picks, already read."""

    def read(path: Path, typed: dict[str, str]) -> Input:
        rate, channel = _rate(typed["rate"]), typed["channel"].strip() or None
        signal = desk.engine.read(path, rate=rate, channel=channel)
        desk.folder = path.parent
        return Input(path.name, signal)

    setup = desk.setup
    blanks = [
        Blank("rate", "Rate, Hz", f"{setup.rate:g}" if setup.rate else "", "from the file"),
        Blank("channel", "Channel", setup.channel or "", "automatic"),
    ]
    return await app.push_screen_wait(Picker("Open a recording", why, desk.folder, read, blanks))


def _rate(typed: str) -> float | None:
    if not typed.strip():
        return None
    try:
        if 0 < (rate := float(typed)) < math.inf:
            return rate
    except ValueError:
        pass
    raise InputError(f"{typed} is not a sampling rate; type a number of Hz, such as 250.")
