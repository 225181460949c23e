"""`serve`."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
from pathlib import Path

import click

from authcore.cli.context import PATH, number_option, open_engine, sensor_option, signal_options
from authcore.cli.display import warn
from authcore.registry import missing_extra
from authcore.service import MB, ServiceLimits

_LIBRARIES = ("fastapi", "httptools", "prometheus_client", "python_multipart", "uvicorn")


@click.command()
@click.option(
    "--listen",
    "addresses",
    metavar="HOST:PORT|unix:PATH",
    multiple=True,
    default=["127.0.0.1:8470"],
    show_default=True,
    help="Where to listen. It may be repeated.",
)
@click.option("--tls-cert", type=PATH, metavar="FILE", help="In PEM. Needed beyond loopback.")
@click.option("--tls-key", type=PATH, metavar="FILE", help="The certificate's key.")
@number_option(
    "--max-upload-mb",
    "N",
    "A request's size.",
    default=ServiceLimits.body_bytes / MB,
    show_default=True,
)
@number_option(
    "--requests-per-s",
    "N",
    "For each token.",
    default=ServiceLimits.requests_per_s,
    show_default=True,
)
@sensor_option
@signal_options
def serve(
    addresses: tuple[str, ...],
    tls_cert: Path | None,
    tls_key: Path | None,
    max_upload_mb: float,
    requests_per_s: float,
    sensor: str | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
) -> None:
    """Answer other programs over HTTP, and PAM over a Unix socket.

    Programs need a token, from `authcore tokens add`. It runs until SIGTERM or Ctrl-C.
    """
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        raise missing_extra("service")
    from authcore.service.server import HttpServer, listen, tls_context
    from authcore.service.shared import Service

    with contextlib.ExitStack() as stack:
        tls = tls_context(tls_cert, tls_key)
        listeners = [stack.enter_context(listen(address, tls)) for address in addresses]
        engine = open_engine(profile, via="api")
        if obstacle := engine.doctor.obstacle():
            raise obstacle
        has_sensor = sensor or engine.site.sensor
        chosen = engine.sensor(sensor, rate=rate, channel=channel) if has_sensor else None
        logging.basicConfig(format="%(message)s")
        logging.getLogger("python_multipart").setLevel(logging.CRITICAL)  # A client's mistakes.
        limits = ServiceLimits(round(max_upload_mb * MB), requests_per_s)
        service = stack.enter_context(contextlib.closing(Service(engine, chosen, limits)))
        ready = [f"Listening on {listener.url}" for listener in listeners]
        HttpServer(service, listeners, lambda: warn(*ready)).run()
