"""`tui`, `kiosk` and `serve`: the commands that go on running."""

import contextlib
import gc
import importlib.util
import logging
import os
import signal
import sys
from typing import Any

import click

from authcore.cli.context import open_engine, site_and_profile
from authcore.cli.display import warn
from authcore.cli.options import PATH, number_option, sensor_option, signal_options
from authcore.errors import InputError
from authcore.registry import missing_extra
from authcore.service import MB, ServiceLimits

_ADDRESS = "127.0.0.1:8470"
_LIBRARIES = ("fastapi", "httptools", "prometheus_client", "python_multipart", "uvicorn")


@click.command()
@sensor_option
@signal_options
def tui(sensor: str | None, profile: str | None, rate: float | None, channel: str | None) -> int:
    """Open the operator's console: enrol, verify, and look after people, the audit and the site.

    With no store it offers to make one, and with no sensor it offers files or the simulator.
    """
    from authcore.recognition.pipeline import load_libraries
    from authcore.sensing.choice import choose_sensor
    from authcore.tui.console.app import ConsoleApp
    from authcore.tui.console.session import ConsoleOptions

    site, registry, loaded = site_and_profile(profile)
    if sensor:  # A slip is easier to correct here than from inside.
        choose_sensor(site, registry, sensor, rate=rate, channel=channel)
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("The console needs a terminal; in a script, use the other commands.")
    app = ConsoleApp(ConsoleOptions(site, loaded, sensor, rate, channel))
    load_libraries()
    gc.freeze()  # Or each full collection would walk the libraries, and stall a key for 150 ms.
    app.run()
    return app.return_code or 0


@click.command()
@sensor_option
@signal_options
def kiosk(sensor: str | None, profile: str | None, rate: float | None, channel: str | None) -> int:
    """Run the unattended screen at a door.

    No key ends it: stop its service, or send it SIGTERM from another terminal. Only a live sensor
    opens the door, unless the site file says otherwise.
    """
    from authcore.tui.kiosk.app import KioskApp
    from authcore.tui.kiosk.door import Door, Timing
    from authcore.tui.kiosk.driver import KioskDriver
    from authcore.tui.kiosk.session import Kiosk

    engine = open_engine(profile, via="kiosk")
    if not (sensor or engine.site.sensor):
        raise InputError("The kiosk has no sensor; run `authcore doors setup --sensor NAME:ARG`.")
    door = Door(engine, engine.sensor(sensor, rate=rate, channel=channel), Timing())
    if os.name != "posix" or not (sys.stdin.isatty() and sys.stdout.isatty()):
        door.close()
        raise InputError("The kiosk needs a Linux or macOS terminal; run it on a console.")
    # Faults go to the service's journal or to a file, and never over the screen.
    log = logging.NullHandler() if sys.stderr.isatty() else logging.StreamHandler(sys.stderr)
    logging.getLogger().addHandler(log)
    with contextlib.closing(Kiosk(door)) as running:
        app = KioskApp(running, KioskDriver)
        app.run(mouse=False)
    return app.return_code or 0


@click.command()
@click.option(
    "--listen", metavar="HOST:PORT|unix:PATH", multiple=True, help=f"Default: {_ADDRESS}."
)
@click.option("--tls-cert", type=PATH, metavar="FILE", help="In PEM. Needed beyond loopback.")
@click.option("--tls-key", type=PATH, metavar="FILE", help="The certificate's key.")
@number_option("--max-upload-mb", "N", "A request's size.", default=ServiceLimits.body_bytes / MB)
@number_option("--requests-per-s", "N", "For each token.", default=ServiceLimits.requests_per_s)
@sensor_option
@signal_options
def serve(sensor: str | None, rate: float | None, channel: str | None, **options: Any) -> None:
    """Answer other programs over HTTP, and PAM over a Unix socket.

    Programs need a token, from `authcore tokens add`. It runs until SIGTERM or Ctrl-C.
    """
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        raise missing_extra("service")
    from authcore.service.server import HttpServer, listen, tls_context
    from authcore.service.shared import Service

    with contextlib.ExitStack() as stack:
        tls = tls_context(options["tls_cert"], options["tls_key"])
        addresses = options["listen"] or [_ADDRESS]
        listeners = [stack.enter_context(listen(address, tls)) for address in addresses]
        engine = open_engine(options["profile"], via="api")
        obstacle = engine.doctor.obstacle()
        if obstacle:
            raise obstacle
        has_sensor = sensor or engine.site.sensor
        chosen = engine.sensor(sensor, rate=rate, channel=channel) if has_sensor else None
        logging.basicConfig(format="%(message)s")
        logging.getLogger("python_multipart").setLevel(logging.CRITICAL)  # A client's mistakes.
        limits = ServiceLimits(round(options["max_upload_mb"] * MB), options["requests_per_s"])
        service = stack.enter_context(contextlib.closing(Service(engine, chosen, limits)))
        ready = [f"Listening on {listener.url}" for listener in listeners]
        server = HttpServer(service, listeners, lambda: warn(*ready))
        # uvicorn raises the signal again at the end, which must not skip the clean-up.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        server.run()
