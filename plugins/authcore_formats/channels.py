"""Which of a file's channels a request means."""

from __future__ import annotations

import re
from collections.abc import Sequence

import authcore
from authcore import InputError, ReadRequest

SIGNALS = ("ecg", "eeg", "emg")

kind_of, words_of, voltage_unit = authcore.channel_kind, authcore.name_words, authcore.voltage_unit

_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")


def without_unit(name: str) -> str:
    """A column's name without its unit of voltage in brackets."""
    return _BRACKETS.sub(lambda match: "" if voltage_unit(match[1]) else match[0], name) or name


def choose(
    request: ReadRequest, names: Sequence[str], kinds: Sequence[str] | None = None
) -> list[int]:
    """The indices of the channels to return. `kinds` defaults to what the names say."""
    if not names:
        raise InputError(f"{request.path} holds no signal channel; export it again with one.")
    source = str(request.path)
    if request.channel is not None:
        return authcore.select_channels(names, [request.channel], kinds=kinds, source=source)
    if request.channels:
        return authcore.select_channels(names, needed=request.channels, kinds=kinds, source=source)
    modality = request.modality or "ecg"
    candidates, named = authcore.channels_for(modality, names, kinds)
    if not candidates or (not named and request.modality == "ecg" and len(candidates) > 1):
        raise InputError(
            f"{request.path} does not say which channel is the {modality.upper()}; "
            f"pass --channel with one of: {_listed(names, candidates)}."
        )
    return candidates


def _listed(names: Sequence[str], indices: Sequence[int]) -> str:
    return ", ".join(f"{index} ({names[index]})" for index in indices or range(len(names)))
