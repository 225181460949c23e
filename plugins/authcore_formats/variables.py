"""Finding the recording among named variables: which arrays are its samples and times."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from authcore import InputError, ReadRequest, Signal
from authcore_formats.arrays import Budget
from authcore_formats.assembly import warned
from authcore_formats.channels import SIGNALS, choose
from authcore_formats.columns import HOUSEKEEPING, Series, signal_from
from authcore_formats.leaves import Address, flatten
from authcore_formats.timing import rises
from authcore_formats.variable_index import ChannelVector, VariableIndex, as_floats

_RECORDING = re.compile(r"(?i)recording (\d{1,6})")


def signal_among(request: ReadRequest, variables: Any, unread: str = "") -> Signal:
    """The recording in nested dicts, lists and arrays. `unread` says what could not be opened."""
    leaves = dict(flatten(variables, Budget(request.path)))
    found = VariableIndex(request, leaves)
    if not found.vectors:
        raise InputError(
            f"{request.path} holds no list of samples{unread and f' ({unread})'}; "
            "save the recording as one array of numbers, beside its rate as fs."
        )
    request, vectors, doubt = _one_recording(request, found.vectors)
    request, main = _main_vector(request, vectors)
    rate_hz = found.rate(main)

    def belongs(other: ChannelVector) -> bool:
        if len(other.values) != len(main.values):
            return False
        if other.kind == "time":
            return found.concerns(other.address, main.address, ("time", ""))
        beside = other.address[:-1] == main.address[:-1]
        return beside or (other.kind == main.kind and found.rate(other) == rate_hz)

    columns = [Series(as_floats(v.values), v.name, v.unit) for v in vectors if belongs(v)]
    signal = signal_from(request, columns, stated_hz=rate_hz, unit=found.unit(main))
    return warned(request, signal, doubt, unread and f"was read in part: {unread}.")


def _one_recording(
    request: ReadRequest, vectors: list[ChannelVector]
) -> tuple[ReadRequest, list[ChannelVector], str]:
    """Of a list of recordings, the first, or the one asked for as the channel "recording 2"."""
    alike: dict[tuple[Address, str], dict[Address, None]] = {}
    for vector in vectors:
        address = vector.address
        for depth in (d for d, part in enumerate(address[:-1]) if isinstance(part, int)):
            if vector.kind not in (*HOUSEKEEPING, "other"):
                alike.setdefault((address[:depth], vector.name), {})[address[: depth + 1]] = None
    recordings = max([[], *map(list, alike.values())], key=len)
    if len(recordings) < 2:
        return request, vectors, ""
    number = 1
    doubt = (
        f"holds {len(recordings)} recordings, of which the first was read; "
        'for another, pass --channel "recording 2".'
    )
    if asked := _RECORDING.fullmatch(str(request.channel)):
        request, number, doubt = replace(request, channel=None), int(asked[1]), ""
        if not 1 <= number <= len(recordings):
            raise InputError(
                f"{request.path} holds {len(recordings)} recordings; name one of them."
            )
    others, depth = set(recordings) - {recordings[number - 1]}, len(recordings[0])
    return request, [v for v in vectors if v.address[:depth] not in others], doubt


def _main_vector(
    request: ReadRequest, vectors: list[ChannelVector]
) -> tuple[ReadRequest, ChannelVector]:
    """A vector of the recording, and the request as it stands for the columns beside it."""
    longest = max(len(vector.values) for vector in vectors)
    signals = [v for v in vectors if v.kind not in HOUSEKEEPING and not rises(as_floats(v.values))]
    # Lists of beats, averages and settings are much shorter than what they describe.
    if request.channel is None:
        named = [v for v in signals if v.kind in SIGNALS and 100 * len(v.values) > longest]
        longest = max((len(vector.values) for vector in named or signals), default=0)
        signals = [vector for vector in signals if 4 * len(vector.values) > longest]
    signals = signals or vectors
    if len({(vector.address[:-1], len(vector.values)) for vector in signals}) == 1:
        return request, signals[0]
    names = [vector.name or f"ch{index}" for index, vector in enumerate(signals)]
    main = signals[choose(request, names, [vector.kind for vector in signals])[0]]
    return replace(request, channel=None if request.channel is None else main.name), main
