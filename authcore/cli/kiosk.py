"""`kiosk`."""

from __future__ import annotations

import contextlib
import logging
import os
import sys

import click

from authcore.cli.context import open_engine, sensor_option, signal_options
from authcore.errors import InputError


@click.command()
@sensor_option
@signal_options
def kiosk(sensor: str | None, profile: str | None, rate: float | None, channel: str | None) -> int:
    """Run the unattended screen at a door.

    No key ends it: stop its service, or send it SIGTERM from another terminal. Only a live sensor
    opens the door, unless the site file says otherwise.
    """
    from authcore.tui.kiosk.door import Door, Timing
    from authcore.tui.kiosk.session import Kiosk

    engine = open_engine(profile, via="kiosk")
    site = engine.site
    if not (sensor or site.sensor):
        raise InputError(
            f"The kiosk has no sensor; set [sensor] in {site.path}, or try --sensor simulated:NAME."
        )
    door = Door(engine, engine.sensor(sensor, rate=rate, channel=channel), Timing())
    if os.name != "posix" or not (sys.stdin.isatty() and sys.stdout.isatty()):
        door.close()
        raise InputError("The kiosk needs a Linux or macOS terminal; run it on a console.")
    # Faults go to the service's journal or to a file, and never over the screen.
    log = logging.NullHandler() if sys.stderr.isatty() else logging.StreamHandler(sys.stderr)
    logging.getLogger().addHandler(log)
    with contextlib.closing(Kiosk(door)) as running:
        from authcore.tui.kiosk.app import KioskApp
        from authcore.tui.kiosk.driver import KioskDriver

        app = KioskApp(running, KioskDriver)
        app.run(mouse=False)
    return app.return_code or 0
