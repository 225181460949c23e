"""`authcore osdp-pair`: taking a key from an access panel, once."""

from __future__ import annotations

import json
import os
from pathlib import Path

import click

import authcore
from authcore import InputError, PluginError

_BAUDS = ("9600", "19200", "38400", "57600", "115200", "230400")


@click.command("osdp-pair")
@click.argument("port")
@click.argument("key_file", type=click.Path(path_type=Path))
@click.option("--address", type=click.IntRange(0, 126), default=0, show_default=True)
@click.option("--baud", type=click.Choice(_BAUDS), default="9600", show_default=True)
@click.option(
    "--seconds",
    type=click.IntRange(1, 3600),
    default=300,
    show_default=True,
    help="How long to wait for the panel.",
)
def osdp_pair(port: str, key_file: Path, address: int, baud: str, seconds: int) -> None:
    """Let the access panel on PORT send its key, and keep that in the new file KEY_FILE.

    The key travels under OSDP's published default key, so anyone who listens to the wire meanwhile
    learns it. Pair while you can see the whole wire. Run this as the kiosk's user.
    """
    from authcore_doors.reader_files import ReaderFiles

    try:
        from authcore_doors.peripheral import serving
    except ImportError:
        raise authcore.missing_extra("osdp") from None
    files = ReaderFiles(key_file.absolute(), (address, int(baud)))
    if os.path.lexists(key_file):
        raise InputError(f"{key_file} exists, so this reader is paired; to pair again, delete it.")
    if not (files.key_file.parent.is_dir() and os.access(files.key_file.parent, os.W_OK)):
        raise InputError(f"{key_file} cannot be written; name a file in a folder of this user's.")
    with serving(port, files, key=None) as reader:
        click.echo(f"Waiting {seconds} s. On the panel, pair this reader now.", err=True)
        if not reader.wait_until_paired(seconds):
            raise PluginError(
                f"The panel sent a key, now in {key_file}, but has not used it; start the kiosk, "
                "and if `authcore doctor` finds no panel, delete that file and pair again."
                if key_file.exists()
                else f"No panel sent a key in {seconds} s. {reader.why_no_panel()}"
            )
    table = {"use": "osdp", "port": port, "key_file": str(files.key_file)}
    options = table | dict(zip(("address", "baud"), files.place(), strict=True))
    click.echo("Paired. Put this in the site file, and start the kiosk:", err=True)
    click.echo("[[outputs]]")
    for name, value in options.items():
        click.echo(f"{name} = {json.dumps(value, ensure_ascii=False)}")
