"""What every format shares: its limits, choosing among its channels, and making a Signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import authcore
from authcore import InputError, ReadRequest, Signal, voltage_unit
from authcore_formats import timing
from authcore_formats.timing import Floats, TimeAxis

_LIMITS = {
    "channels": (256, "256 channels"),
    "samples": (50_000_000, "50 million samples"),
    "held": (25_000_000, "25 million samples to read at once"),
    "rows": (5_000_000, "5 million rows or values"),  # Finding gaps takes 100 bytes for each.
    "missing": (4_000_000, "4 million samples missing where its times jump ahead"),
    "text": (128 * 2**20, "128 MB of text"),
    "unpacked": (200 * 2**20, "200 MB of unpacked arrays"),
}
_LARGEST_VALUE = 1e30
CUT_SHORT = "is cut short or damaged; what is whole was read, and the rest left."


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel as its file has it. Without an `axis`, its values are evenly spaced."""

    name: str
    values: Floats
    unit: str
    rate_hz: float | None
    axis: TimeAxis | None = None


def choose(
    request: ReadRequest, names: Sequence[str], kinds: Sequence[str] | None = None
) -> list[int]:
    """The indices of the channels to return. `kinds` defaults to what the names say."""
    path = request.path
    check_size(path, channels=len(names) - list(kinds or ()).count("counter"))
    if not names:
        raise InputError(f"{path} holds no signal channel; export it again with one.")
    if request.channels or request.channel is not None:
        return authcore.select_channels(
            names, request.channel, needed=request.channels, kinds=kinds, source=str(path)
        )
    modality = request.modality or "ecg"
    candidates, named = authcore.channels_for(modality, names, kinds)
    if not candidates or (not named and request.modality == "ecg" and len(candidates) > 1):
        listed = (f"{index} ({names[index]})" for index in candidates or range(len(names)))
        raise InputError(
            f"{path} does not say which channel is the {modality.upper()}; "
            f"pass --channel with one of: {', '.join(listed)}."
        )
    return candidates


def assemble(request: ReadRequest, channels: Sequence[Channel], *warnings: str) -> Signal:
    """One Signal, with each gap at its place in time.

    Channels that were asked for by name are brought to the rate and the times of the fastest.
    Otherwise those with other times are left out. Each of the `warnings` follows the file's name.
    """
    path = request.path
    main = max(channels, key=lambda channel: channel.rate_hz or 0)

    def in_step(channel: Channel) -> bool:
        same_length = len(channel.values) == len(main.values)
        return same_length and (channel.rate_hz, channel.axis) == (main.rate_hz, main.axis)

    if not request.channels:
        channels = list(filter(in_step, channels))
    rate_hz = request.rate_hz or main.rate_hz
    if rate_hz is None:
        raise InputError(
            f"{path} has no usable time column and states no sampling rate; "
            "pass the rate with --rate, e.g. --rate 250."
        )
    if not len(main.values):
        raise InputError(f"{path} holds no samples; record or export it again.")
    if main.rate_hz and not timing.agree(main.rate_hz, rate_hz):
        asked = f"gives a rate of {main.rate_hz:g} Hz, but is read at {rate_hz:g} Hz as asked."
        warnings += (asked,)
    for axis in filter(None, (channel.axis for channel in channels)):
        check_size(path, missing=(int(axis.positions[-1]) - len(axis.positions)) * len(channels))
    length = len(main.values)
    if main.axis:
        warnings += main.axis.warnings
        length = int(main.axis.positions[-1]) + 1
    check_size(path, held=length * len(channels))

    samples = np.empty((len(channels), length))
    for row, channel in zip(samples, channels, strict=True):
        values, start_s = channel.values, 0.0
        if channel.axis:
            values = channel.axis.place(values)
        if not in_step(channel):
            if not (channel.rate_hz and main.rate_hz):
                raise InputError(f"{path} states no rate for {channel.name}; export it with one.")
            if channel.axis and main.axis:
                start_s = channel.axis.start_s - main.axis.start_s
            times = start_s + np.arange(len(values)) / channel.rate_hz
            values = np.interp(np.arange(length) / main.rate_hz, times, values, np.nan, np.nan)
        row[:] = values
        row[np.abs(row) > _LARGEST_VALUE] = np.nan
    samples.flags.writeable = False  # Signal would copy an array that can still be written to.
    return Signal(
        samples,
        rate_hz,
        tuple(channel.name for channel in channels),
        voltage_unit(channels[0].unit) or channels[0].unit,
        warnings=tuple(f"{path} {warning}" for warning in warnings if warning),
    )


def check_size(path: Path, **counts: int) -> None:
    """Refuse a file that holds or claims more than one of the `_LIMITS`, named as keywords."""
    for name, count in counts.items():
        limit, wording = _LIMITS[name]
        if count > limit:
            raise InputError(
                f"{path} holds or claims more than the limit of {wording}; export a part of it."
            )


def damaged(path: Path, kind: str, problem: str = "it is damaged or cut short") -> InputError:
    """The error for a file that breaks the rules of its format."""
    return InputError(f"{path} is not a readable {kind} file ({problem}); copy or export it again.")
