"""Reading a recording with whichever reader plugin claims the file."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from authcore.channel_names import ChannelChoice, select_channels, wanted_channels
from authcore.errors import InputError, PluginError
from authcore.hookspecs import Multichannel, ReadRequest
from authcore.registry import Provided, Registry, blamed_on, builtin_registry
from authcore.signal import Signal
from authcore.text import check_file

# Filters and resampling cost time and memory by the rate, however few samples there are.
MIN_RATE_HZ, MAX_RATE_HZ = 10, 50_000


def read(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    channel: ChannelChoice = None,
    modality: str | None = None,
) -> Signal:
    """Read a recording in a built-in format. `Engine.read` also knows a site's plugins.

    Args:
        path: The file.
        rate: The sampling rate in Hz, for a file that does not state its own.
        channel: A name or an index from 0, or several in order, as a list or as "I,II".
        modality: Such as "ecg". It chooses among the channels of a file that holds several kinds.

    Raises:
        InputError: The file cannot be read, lacks a channel, or has no rate from 10 Hz to 50 kHz.
    """
    return read_with(builtin_registry(), path, rate=rate, channel=channel, modality=modality)


def read_with(
    registry: Registry,
    path: str | os.PathLike[str],
    *,
    rate: float | None,
    channel: ChannelChoice,
    modality: str | None,
    channels: Sequence[str] = (),
) -> Signal:
    """`read`, with that registry's readers.

    `channels` are those that a profile needs. They are found by name, unless `channel` says which
    they are, and the result has them in the profile's order and under the profile's names.
    """
    if rate is not None:
        check_rate(rate, "--rate")
    wanted = wanted_channels(channel, channels)
    file = _with_ending(Path(path), registry)
    check_file(file)
    reader = _reader_for(file, registry)
    request = ReadRequest(file, rate, modality=modality)
    if len(wanted) > 1 or (channels and channel is None):
        signal = _read_several(reader, dataclasses.replace(request, channels=wanted))
    elif wanted:
        signal = _read_one(reader, request, wanted[0])
    else:
        signal = _call(reader, request)
    check_rate(signal.rate_hz, str(file))
    if channels:
        return signal.replace(channels=tuple(channels))
    return signal


def check_rate(rate_hz: float, source: str) -> None:
    """Raise `InputError` for a sampling rate outside the limits. `source` starts the message."""
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{source} gives a sampling rate of {rate_hz:,.10g} Hz, outside the limit of "
            f"{MIN_RATE_HZ} to {MAX_RATE_HZ:,} Hz; pass the true rate, e.g. --rate 250."
        )


def _call(reader: Provided, request: ReadRequest) -> Signal:
    with blamed_on(reader.name):
        try:
            signal = reader.factory()(request)
        except OSError as error:
            problem = error.strerror or error
            raise InputError(
                f"{request.path} cannot be read ({problem}); check the file."
            ) from None
    if not isinstance(signal, Signal):
        raise PluginError(
            f"The reader {reader.name} returned no Signal; report this to its author."
        )
    return signal


def _read_one(reader: Provided, request: ReadRequest, channel: str | int) -> Signal:
    """One channel, whether the reader picks it or returns them all."""
    signal = _call(reader, dataclasses.replace(request, channel=channel, channels=()))
    if len(signal.channels) == 1:
        return signal
    (row,) = select_channels(signal.channels, [channel], source=str(request.path))
    return signal.pick(row)


def _read_several(reader: Provided, request: ReadRequest) -> Signal:
    """The request's `channels`. A reader that cannot pick several is asked for each in turn."""
    if isinstance(reader.factory, Multichannel):
        return _call(reader, request)
    first, *others = parts = [_read_one(reader, request, name) for name in request.channels]
    for name, part in zip(request.channels[1:], others, strict=True):
        if (part.rate_hz, part.seconds) != (first.rate_hz, first.seconds):
            raise InputError(
                f"{request.path} has channel {name} at another rate or length than "
                f"{request.channels[0]}; export them at one rate."
            )
        same = np.array_equal(part.samples, first.samples, equal_nan=True)
        if same and part.channels == first.channels:
            raise InputError(
                f"{request.path} has no channel {name}: its only channel is {first.channels[0]}. "
                "Use a recording that has them all."
            )
    return first.replace(
        samples=np.vstack([part.samples for part in parts]),
        channels=tuple(part.channels[0] for part in parts),
        rejected=tuple(dict.fromkeys(span for part in parts for span in part.rejected)),
    )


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
