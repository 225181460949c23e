"""`serve`."""

import contextlib
import importlib.util
import logging
from typing import Any

import click

from authcore.cli.context import PATH, number_option, open_engine, sensor_option, signal_options
from authcore.cli.display import warn
from authcore.registry import missing_extra
from authcore.service import MB, ServiceLimits

_ADDRESS = "127.0.0.1:8470"
_LIBRARIES = ("fastapi", "httptools", "prometheus_client", "python_multipart", "uvicorn")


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
        HttpServer(service, listeners, lambda: warn(*ready)).run()
