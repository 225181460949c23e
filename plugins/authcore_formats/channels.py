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
    if request.channel is not None:
        return [_find(request, names)]
    modality = request.modality or "ecg"
    candidates, named = authcore.channels_for(modality, names, kinds)
    if not candidates or (not named and request.modality == "ecg" and len(candidates) > 1):
        raise InputError(
            f"{request.path} does not say which channel is the {modality.upper()}; "
            f"pass --channel with one of: {_listed(names, candidates)}."
        )
    return candidates


def _find(request: ReadRequest, names: Sequence[str]) -> int:
    wanted = str(request.channel).strip()
    if isinstance(request.channel, str):
        for spell in (str.casefold, lambda name: words_of(without_unit(name))):
            matches = [index for index, name in enumerate(names) if spell(name) == spell(wanted)]
            if matches and not wanted.startswith("-"):
                return matches[0]
        # OpenSignals channels are named for sensor and port, as "ECG A2": either word will do.
        matches = [i for i, name in enumerate(names) if wanted.upper() in name.upper().split()]
        if len(matches) == 1 and not wanted.isdecimal():
            return matches[0]
    if wanted.isdecimal() and len(wanted) < 9 and int(wanted) < len(names):
        return int(wanted)
    raise InputError(
        f"{request.path} has no channel {wanted}; pass --channel with one of: {_listed(names, [])}."
    )


def _listed(names: Sequence[str], indices: Sequence[int]) -> str:
    return ", ".join(f"{index} ({names[index]})" for index in indices or range(len(names)))
