"""What a channel's name says that it holds, and which channels a request means."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from authcore import InputError, ReadRequest

SIGNALS = ("ecg", "eeg", "emg")

_LEAD_I = re.compile(r"(^|\b(ecg|ekg|lead|ableitung|derivation|derivacion) |^d ?)i\b|\bla ra\b")
_LEAD = r"(ml ?)?(i|ii|iii)|a ?v ?[rlf]|m?v ?[1-6]|mcl ?1|d ?i{1,3}"
_ELECTRODE = r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o) ?(z|10|[1-9])"
# The first match wins, so that "ECG status" and "ECG time" are not taken for an ECG.
_KINDS = {
    "time": r"\b(t$|time|zeit|temps\b|tempo\b|tiempo|tijd|tid\b|czas|cas\b|aika|ido\b|zaman|waktu"
    r"|время|час\b|elapsed|clock|uhrzeit|heure|hora\b|date\b|datetime|datum"
    r"|millis$|micros$|epoch|ts$"
    r"|(milli|micro|nano)?(sec|secs|seconds?|sekunden?)$|[mμun]?s$)|timestamp|時間|时间|時刻|시간",
    "counter": r"\b(index|idx|n ?seq|seq|sequence|counter|packet|package|frame|row|nr|no$|n$|id"
    r"|unnamed|sample (number|num|no|count))\b",
    "aux": r"\b(status|marker|markers|event|events|trigger|trig|stim|annotations?|label|battery"
    r"|batt|aux|acc|accel|accelerometer|acc[xyz]|gyro|gyroscope|mag|digital|not used|hr|rr|bpm"
    r"|ibi|heart ?rate|pulse?|quality|leads? ?off|lo|contact|impedance|rssi|peaks?|rate"
    r"|gain|interpolated|cq|hsi)\b",
    "ecg": rf"\b(ecg|ekg|экг|екг|(ele[ck]tro)[ck]ardio\w*)|心電|心电|심전도"
    rf"|^((lead|ableitung|derivation|derivacion) (\d+|{_LEAD})|{_LEAD})$",
    "eeg": rf"\b(eeg|ээг)|^(raw )?{_ELECTRODE}( (ref|le|avg|[am] [12]|{_ELECTRODE}))?$",
    "emg": r"\b(s?emg|эмг)",
    "exg": r"\bexg\b",
    "other": r"\b(eda(bit\w*)?|gsr|eog|ppg|bvp|pleth|resp|respiration|pzt|sp ?o 2"
    r"|temp|temperature|abp|bp|pressure|lux)\b",
}
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _KINDS.items()}
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_VOLTS = {"v": "V", "mv": "mV", "uv": "uV", "μv": "uV", "nv": "nV", "мв": "mV", "мкв": "uV"}
_VOLTS |= {"volts": "V", "millivolts": "mV", "mvolts": "mV", "microvolts": "uV"}


def words_of(name: str) -> list[str]:
    """The words and numbers of a name, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(char for char in letters if not unicodedata.combining(char))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", plain))


def kind_of(name: str) -> str:
    """A modality, "exg" for any of them, "other", "aux", "time", "counter", or "" if unknown."""
    words = words_of(_BRACKETS.sub("", name[:200]))
    if len(words) > 1 and words[-1] in _VOLTS:
        words.pop()
    for text in (" ".join(words), " ".join(words_of(name))):
        for kind, pattern in _PATTERNS.items():
            if pattern.search(text):
                return kind
    return ""


def voltage_unit(text: str) -> str:
    """The unit of voltage that `text` ends with, spelt one way, or "" if there is none."""
    words = words_of(text)
    return _VOLTS.get(words[-1], "") if words else ""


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
    kinds = kinds or [kind_of(name) for name in names]

    def of(*wanted: str) -> list[int]:
        return [index for index, kind in enumerate(kinds) if kind in wanted]

    modality = request.modality or "ecg"
    if named := of(modality):
        # Lead I runs between the hands, as a sensor at a door does.
        lead_i = [index for index in named if _LEAD_I.search(" ".join(words_of(names[index])))]
        return (lead_i or named)[:1] if modality == "ecg" else named
    if recognised := of("exg") or of("eeg") or of("emg"):
        return recognised
    candidates = of("") or of("ecg") or of("other")
    if not candidates or (request.modality == "ecg" and len(candidates) > 1):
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
