"""Reading a recording with whichever reader plugin claims the file."""

import os
from collections.abc import Sequence
from pathlib import Path

from authcore.channel_names import ChannelChoice, select_channels, wanted_channels
from authcore.errors import InputError, PluginError
from authcore.hookspecs import Multichannel, ReadRequest, has_part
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
    single = wanted[0] if len(wanted) == 1 and channel is not None else None
    with blamed_on(reader.name):
        try:
            signal = reader.factory()(ReadRequest(file, rate, single, modality, wanted))
        except OSError as error:
            raise InputError(f"{file} cannot be read ({error}); check the file.") from None
    if not isinstance(signal, Signal):
        raise PluginError(f"The reader {reader.name} returned no Signal; tell its author.")
    check_rate(signal.rate_hz, str(file))

    is_picked = has_part(reader.factory, Multichannel)
    is_picked |= single is not None and len(signal.channels) == 1
    if wanted and not is_picked:
        rows = select_channels(signal.channels, channel, needed=channels, source=str(file))
        names = tuple(signal.channels[row] for row in rows)
        signal = signal.replace(samples=signal.samples[rows], channels=names)
    return signal.replace(channels=tuple(channels) or signal.channels)


def check_rate(rate_hz: float, source: str) -> None:
    """Raise `InputError` for a sampling rate outside the limits. `source` starts the message."""
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{source} gives a sampling rate of {rate_hz:,.10g} Hz, outside the limit of "
            f"{MIN_RATE_HZ} to {MAX_RATE_HZ:,} Hz; pass the true rate, e.g. --rate 250."
        )


def _with_ending(file: Path, registry: Registry) -> Path:
    """The one recording that a name without its ending means, as WFDB users name a record."""
    readers = registry.provided("reader").values()
    names = [f"{file}{ending}" for reader in readers for ending in reader.factory.suffixes[:1]]
    found = list(filter(os.path.lexists, names))
    if len(found) == 1 and not os.path.lexists(file):
        return Path(found[0])
    return file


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
