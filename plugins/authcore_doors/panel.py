"""The kiosk as a card reader on an access panel's OSDP bus."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

import authcore
from authcore import Decision, Refused
from authcore_doors.action import CheckedAction
from authcore_doors.cards import FIELD_BITS, Format, encode
from authcore_doors.reader_files import Address, Baud, ReaderFiles
from authcore_doors.secret import require_absolute

if TYPE_CHECKING:
    from authcore_doors.peripheral import Peripheral


@dataclass(frozen=True)
class Osdp:
    """Send an accepted person's badge number to an access panel, as an OSDP reader."""

    port: Annotated[str, Meta(min_length=1)]
    key_file: str
    address: Address = 0
    baud: Baud = 9600
    format: Format = "wiegand26"
    facility: Annotated[int, Meta(ge=0)] | None = None
    within_s: Annotated[float, Meta(gt=0, le=60)] = 2.0

    def __post_init__(self) -> None:
        require_absolute(key_file=self.key_file)
        if self.facility is not None and self.facility >> FIELD_BITS[self.format][0]:
            raise ValueError(f"facility {self.facility} does not fit the format {self.format}")

    @contextmanager
    def connect(self) -> Iterator[Callable[[Decision], None]]:
        try:
            from authcore_doors.peripheral import serving
        except ImportError:
            raise authcore.missing_extra("osdp") from None
        files = ReaderFiles(Path(self.key_file), (self.address, self.baud))
        with serving(self.port, files, files.key()) as reader:
            yield CheckedAction(partial(self._send, reader), reader.check)

    def _send(self, reader: Peripheral, decision: Decision) -> None:
        if not decision.accepted:
            return
        if decision.badge is None:
            raise Refused("This person has no badge number to send; give them one with people set.")
        if (card := encode(decision.badge, self.format, self.facility)) is None:
            raise Refused(
                f"This person's badge does not fit the format {self.format}; "
                "correct it with people set, or change format."
            )
        reader.present(card, self.within_s)
