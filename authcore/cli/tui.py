"""`tui`."""

import gc
import sys

import click

from authcore.cli.context import sensor_option, signal_options, site_and_profile
from authcore.errors import InputError


@click.command()
@sensor_option
@signal_options
def tui(sensor: str | None, profile: str | None, rate: float | None, channel: str | None) -> int:
    """Open the operator's console: enrol, verify, and look after people, the audit and the site.

    With no store it offers to make one, and with no sensor it offers files or the simulator.
    """
    from authcore.recognition.feedback import warm_up
    from authcore.sensing.choice import choose_sensor
    from authcore.tui.console.app import ConsoleApp
    from authcore.tui.console.session import ConsoleOptions

    site, registry, loaded = site_and_profile(profile)
    if sensor:  # A slip is easier to correct here than from inside.
        choose_sensor(site, registry, sensor, rate=rate, channel=channel)
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("The console needs a terminal; in a script, use the other commands.")
    app = ConsoleApp(ConsoleOptions(site, loaded, sensor, rate, channel))
    warm_up(loaded)
    gc.freeze()  # Or each full collection would walk the libraries, and stall a key for 150 ms.
    app.run()
    return app.return_code or 0
