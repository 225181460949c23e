"""The kiosk as a card reader on an access panel: its cards, its key, and pairing it."""

import hashlib
import json
import os
import re
import shlex
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import click
import msgspec

import authcore
from authcore import Decision, InputError, PluginError, Refused
from authcore_doors.connection import CheckedAction, read_secret, require_absolute

if TYPE_CHECKING:
    from authcore_doors.peripheral import Peripheral

Format = Literal["wiegand26", "wiegand34", "wiegand37", "raw32", "raw56", "raw64"]
# The bits of the facility code and of the card number. 26 is HID's H10301, and 37 its H10304.
FIELD_BITS: dict[Format, tuple[int, int]] = {
    "wiegand26": (8, 16),
    "wiegand34": (16, 16),
    "wiegand37": (16, 19),
    "raw32": (0, 32),
    "raw56": (0, 56),
    "raw64": (0, 64),
}
Address = Annotated[int, msgspec.Meta(ge=0, le=126)]
Baud = Literal[9600, 19200, 38400, 57600, 115200, 230400]
Move = tuple[tuple[Address, Baud], tuple[Address, Baud]]
_PUBLISHED_KEY = bytes(range(0x30, 0x40))  # SCBK-D, which the standard gives for installation.
_MACHINE_ID = Path("/etc/machine-id")


@dataclass(frozen=True)
class Card:
    """`bits` bits, first bit first, padded with zeros to whole bytes."""

    data: bytes
    bits: int
    wiegand: bool


def encode(badge: str, card_format: Format, facility: int | None = None) -> Card | None:
    """The card for "NUMBER", "0xNUMBER" or "FACILITY:NUMBER", or None if that does not fit.

    Without any facility code, the number fills the bits of both fields. Nothing is ever cut to
    fit, because that would send someone else's number.
    """
    match = re.fullmatch(r"(?:([0-9]+)[:-])?(?:([0-9]+)|0[xX]([0-9A-Fa-f]+))", badge)
    if match is None:
        return None
    facility_bits, number_bits = FIELD_BITS[card_format]
    value = int(match[2]) if match[2] else int(match[3], 16)
    code = int(match[1]) if match[1] else facility
    if code is not None:
        if value >> number_bits:
            return None
        value |= code << number_bits
    bits = facility_bits + number_bits
    if value >> bits:
        return None
    if facility_bits:
        value, bits = _with_parity(value, bits), bits + 2
    return Card((value << -bits % 8).to_bytes((bits + 7) // 8), bits, wiegand=facility_bits > 0)


def _with_parity(value: int, bits: int) -> int:
    """Even parity of the first half in front, odd of the last behind; a middle bit is in both."""
    half = (bits + 1) // 2
    even = (value >> (bits - half)).bit_count() % 2
    odd = 1 - (value % (1 << half)).bit_count() % 2
    return even << (bits + 1) | value << 1 | odd


def is_secret(key: bytes) -> bool:
    """Whether it has a key's length, and is none that everybody would try."""
    return len(key) == 16 and key != _PUBLISHED_KEY and len(set(key)) > 1


@dataclass(frozen=True)
class ReaderFiles:
    """The key, and any move by the panel. `configured` is the site file's address and baud."""

    key_file: Path
    configured: tuple[int, int]

    @property
    def place_file(self) -> Path:
        return Path(f"{self.key_file}.comset")

    def key(self) -> bytes:
        key = b""
        if self.key_file.exists():
            with suppress(ValueError):
                key = bytes.fromhex(read_secret(self.key_file))
        if not is_secret(key):
            raise PluginError(
                f"{self.key_file} holds no secret key; pair with `authcore osdp-pair`, or give "
                "this file and the panel the same 32 random hexadecimal digits."
            )
        return key

    def place(self) -> tuple[int, int]:
        """The address and baud to answer at. A change to the site file's overrides a move."""
        try:
            before, after = msgspec.json.decode(self.place_file.read_bytes(), type=Move)
        except FileNotFoundError:
            return self.configured
        except (OSError, msgspec.DecodeError):
            remedy = "delete it, and set address and baud to the panel's"
            raise PluginError(f"{self.place_file} cannot be read; {remedy}.") from None
        return after if before == self.configured else self.configured

    def serial_number(self) -> int:
        """A number that stays the same for this reader, and differs for any other."""
        machine = socket.gethostname().encode()
        with suppress(OSError):
            machine = _MACHINE_ID.read_bytes() or machine
        return int.from_bytes(hashlib.sha256(machine + bytes(self.key_file)).digest()[:4]) >> 1 | 1

    def keep_place(self, address: int, baud: int) -> None:
        """Raises `OSError` if it could not be kept."""
        move = self.configured, (address, baud)
        authcore.write_file(self.place_file, msgspec.json.encode(move))


def _serving(port: str, files: ReaderFiles, paired: bool) -> "AbstractContextManager[Peripheral]":
    try:
        from authcore_doors.peripheral import serving
    except ImportError:
        raise authcore.missing_extra("osdp") from None
    return serving(port, files, files.key() if paired else None)


@dataclass(frozen=True)
class Osdp:
    """Send an accepted person's badge number to an access panel, as an OSDP reader."""

    port: Annotated[str, msgspec.Meta(min_length=1)]
    key_file: str
    address: Address = 0
    baud: Baud = 9600
    format: Format = "wiegand26"
    facility: Annotated[int, msgspec.Meta(ge=0)] | None = None
    within_s: Annotated[float, msgspec.Meta(gt=0, le=60)] = 2.0

    def __post_init__(self) -> None:
        require_absolute(key_file=self.key_file)
        if self.facility is not None and self.facility >> FIELD_BITS[self.format][0]:
            raise ValueError(f"facility {self.facility} does not fit the format {self.format}")

    @contextmanager
    def connect(self) -> Iterator[Callable[[Decision], None]]:
        files = ReaderFiles(Path(self.key_file), (self.address, self.baud))
        with _serving(self.port, files, paired=True) as reader:
            yield CheckedAction(partial(self._send, reader), reader.check)

    def _send(self, reader: "Peripheral", decision: Decision) -> None:
        if not decision.accepted:
            return
        if decision.code == "release":
            raise Refused("A release has no badge number to send; open this door at its panel.")
        card = encode(decision.badge or "", self.format, self.facility)
        if card is None:
            raise Refused(f"This person has no badge that fits {self.format}; see `people set`.")
        reader.present(card, self.within_s)


@click.command("osdp-pair")
@click.argument("port")
@click.argument("key_file", type=click.Path(path_type=Path))
@click.option("--address", type=click.IntRange(0, 126), default=0, show_default=True)
@click.option("--baud", type=click.Choice(get_args(Baud)), default=9600, show_default=True)
@click.option("--seconds", type=click.IntRange(1, 3600), default=300, help="The longest wait.")
def osdp_pair(port: str, key_file: Path, address: int, baud: int, seconds: int) -> None:
    """Let the access panel on PORT send its key, and keep that in the new file KEY_FILE.

    The key travels under OSDP's published default key, so anyone who listens to the wire meanwhile
    learns it. Pair while you can see the whole wire. Run this as the kiosk's user.
    """
    files = ReaderFiles(key_file.absolute(), (address, baud))
    if os.path.lexists(key_file):
        raise InputError(f"{key_file} exists, so this reader is paired; to pair again, delete it.")
    if not (files.key_file.parent.is_dir() and os.access(files.key_file.parent, os.W_OK)):
        raise InputError(f"{key_file} cannot be written; name a file in a folder of this user's.")
    with _serving(port, files, paired=False) as reader:
        click.echo(f"Waiting {seconds} s. On the panel, pair this reader now.", err=True)
        paired = reader.wait_until_paired(seconds)
        if not key_file.exists():
            raise PluginError(f"No panel sent a key in {seconds} s. {reader.why_no_panel()}")
    if not paired:
        raise PluginError(
            f"The panel sent a key, now in {key_file}, but has not used it; start the kiosk, "
            "and if `authcore doctor` finds no panel, delete that file and pair again."
        )
    address, baud = files.place()
    options = {"port": port, "key_file": str(files.key_file), "address": address, "baud": baud}
    spec = shlex.join(f"{name}={value}" for name, value in options.items())
    command = shlex.join(["authcore", "doors", "setup", "--no-test", "--output", f"osdp:{spec}"])
    click.echo(f"Paired. Save this output with: {command}", err=True)
    click.echo('[[outputs]]\nuse = "osdp"')
    for name, value in options.items():
        click.echo(f"{name} = {json.dumps(value, ensure_ascii=False)}")
