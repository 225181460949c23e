"""Reading a recording with whichever reader plugin claims the file."""

from __future__ import annotations

import itertools
import math
import os
from pathlib import Path

from authcore.errors import InputError, PluginError
from authcore.hookspecs import ReadRequest
from authcore.registry import Provided, Registry, blamed_on, builtin_registry
from authcore.signal import Signal
from authcore.text import check_file


def read(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    channel: str | int | None = None,
    modality: str | None = None,
) -> Signal:
    """Read a recording in a built-in format. `Engine.read` also knows a site's plugins.

    `rate` is in Hz, for a file that does not state its own. `channel` is a name or an index from
    0. `modality`, such as "ecg", chooses among the channels of a file that holds several kinds.
    """
    return read_with(builtin_registry(), path, rate=rate, channel=channel, modality=modality)


def read_with(
    registry: Registry,
    path: str | os.PathLike[str],
    *,
    rate: float | None,
    channel: str | int | None,
    modality: str | None,
) -> Signal:
    """`read`, with that registry's readers."""
    file = Path(path)
    if rate is not None and not (math.isfinite(rate) and rate > 0):
        raise InputError(f"{rate} is not a sampling rate; pass one in Hz, e.g. --rate 250.")
    file = _with_ending(file, registry)
    check_file(file)
    reader = _reader_for(file, registry)
    with blamed_on(reader.name):
        try:
            signal = reader.factory()(ReadRequest(file, rate, channel, modality))
        except OSError as error:
            problem = error.strerror or error
            raise InputError(f"{file} cannot be read ({problem}); check the file.") from None
    if not isinstance(signal, Signal):
        raise PluginError(
            f"The reader {reader.name} returned no Signal; report this to its author."
        )
    return signal.pick(channel) if channel is not None and len(signal.channels) > 1 else signal


def _with_ending(file: Path, registry: Registry) -> Path:
    """The one recording that a name without its ending means, as WFDB users name a record."""
    if os.path.lexists(file):
        return file
    endings = (reader.factory.suffixes[:1] for reader in registry.provided("reader").values())
    names = [f"{file}{ending}" for ending in itertools.chain(*endings)]
    found = [name for name in names if os.path.lexists(name)]
    return Path(found[0]) if len(found) == 1 else file


def _reader_for(file: Path, registry: Registry) -> Provided:
    readers = registry.provided("reader").values()
    name = file.name.lower()
    claims = [r for r in readers if name.endswith(tuple(r.factory.suffixes))]
    claims = claims or [r for r in readers if "*" in r.factory.suffixes]
    if not claims:
        raise InputError(f"No reader takes {file}; export it as EDF or CSV.")
    if len(claims) > 1:
        raise PluginError(
            f"The readers {claims[0].name} and {claims[1].name} both claim {file}; "
            "remove one's plugin from `allow` in the site file."
        )
    return claims[0]
