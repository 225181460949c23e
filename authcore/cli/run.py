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

from authcore.cli.inputs import PATH, given, open_engine, positive, reading, signal_options
from authcore.cli.outputs import warn
from authcore.errors import InputError
from authcore.registry import missing_extra
from authcore.service import MB, ServiceLimits

_ADDRESS = "127.0.0.1:8470"
_LIBRARIES = ("fastapi", "httptools", "prometheus_client", "python_multipart", "uvicorn")


@click.command()
@signal_options
def tui() -> int:
    """Open the operator's console: enrol, verify, and look after the site."""
    from authcore.recognition.pipeline import load_libraries
    from authcore.tui.console.app import ConsoleApp
    from authcore.tui.console.session import ConsoleOptions

    engine, sensor = open_engine(sign_in=False), given("sensor")
    options = ConsoleOptions(engine.site, engine.profile, sensor, **reading())
    if sensor:  # A slip is easier to correct here than from inside.
        engine.sensor(sensor, **reading())
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("The console needs a terminal; in a script, use the other commands.")
    app = ConsoleApp(options)
    load_libraries()
    gc.freeze()  # Or each full collection would walk the libraries, and stall a key for 150 ms.
    app.run()
    return app.return_code or 0


@click.command()
@signal_options
def kiosk() -> int:
    """Run the unattended screen at a door. No key ends it: send it SIGTERM."""
    from authcore.tui.kiosk.app import KioskApp
    from authcore.tui.kiosk.door import Door, Timing
    from authcore.tui.kiosk.driver import KioskDriver
    from authcore.tui.kiosk.session import Kiosk

    engine = open_engine(via="kiosk")
    if not (given("sensor") or engine.site.sensor):
        raise InputError("The kiosk has no [sensor]; run `authcore doors setup --sensor NAME:ARG`.")
    door = Door(engine, engine.sensor(given("sensor"), **reading()), Timing())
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
@click.option("--listen", metavar="ADDRESS", multiple=True, help="HOST:PORT or unix:PATH.")
@click.option("--tls-cert", type=PATH, metavar="FILE", help="In PEM. Needed beyond loopback.")
@click.option("--tls-key", type=PATH, metavar="FILE", help="The certificate's key.")
@click.option("--max-upload-mb", type=positive, metavar="N", help="A request's size. Default: 8.")
@click.option("--requests-per-s", type=positive, metavar="N", help="For each token. Default: 200.")
@signal_options
def serve(max_upload_mb: float | None, requests_per_s: float | None, **options: Any) -> None:
    """Answer programs with a token, and PAM, until SIGTERM. By default, at 127.0.0.1:8470."""
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        raise missing_extra("service")
    from authcore.service.server import HttpServer, listen, tls_context
    from authcore.service.shared import Service

    with contextlib.ExitStack() as stack:
        tls = tls_context(options["tls_cert"], options["tls_key"])
        addresses = options["listen"] or [_ADDRESS]
        listeners = [stack.enter_context(listen(address, tls)) for address in addresses]
        engine = open_engine(via="api")
        obstacle = engine.doctor.obstacle()
        if obstacle:
            raise obstacle
        has_sensor = given("sensor") or engine.site.sensor
        chosen = engine.sensor(given("sensor"), **reading()) if has_sensor else None
        logging.basicConfig(format="%(message)s")
        logging.getLogger("python_multipart").setLevel(logging.CRITICAL)  # A client's mistakes.
        body_bytes = round(max_upload_mb * MB) if max_upload_mb else ServiceLimits.body_bytes
        limits = ServiceLimits(body_bytes, requests_per_s or ServiceLimits.requests_per_s)
        service = stack.enter_context(contextlib.closing(Service(engine, chosen, limits)))
        ready = [f"Listening on {listener.url}" for listener in listeners]
        server = HttpServer(service, listeners, lambda: warn(*ready))
        # uvicorn raises the signal again at the end, which must not skip the clean-up.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        server.run()
