"""What a channel's name says that it holds. Files and sensors choose their channels by it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

_LEAD_I = re.compile(r"(^|\b(ecg|ekg|lead|ableitung|derivation|derivacion) |^d ?)i\b|\bla ra\b")
_LEAD = r"(ml ?)?(i|ii|iii)|a ?v ?[rlf]|m?v ?[1-6]|mcl ?1|d ?i{1,3}"
_ELECTRODE = r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o) ?(z|10|[1-9])"
# The first match wins, so that "ECG status" and "ECG time" are not taken for an ECG.
_KINDS = {
    "time": r"\b(t$|time|zeit|temps\b|tempo\b|tiempo|tijd|tid\b|czas|cas\b|aika|ido\b|zaman|waktu"
    r"|время|час\b|elapsed|clock|uhrzeit|heure|hora\b|date\b|datetime|datum"
    r"|millis$|micros$|epoch|ts$)|timestamp|時間|时间|時刻|시간",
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
    r"|temp|temperature|abp|bp|pressure|lux|flow|airflow|volume|force|velocity|speed|distance)\b",
}
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _KINDS.items()}
_TIME_UNIT = re.compile(r"(?<!per )\b((milli|micro|nano)?(secs?|seconds?|sekunden?)|[mμun]?s)$")
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_VOLTS = {"v": "V", "mv": "mV", "uv": "uV", "μv": "uV", "nv": "nV", "мв": "mV", "мкв": "uV"}
_VOLTS |= {"volts": "V", "millivolts": "mV", "mvolts": "mV", "microvolts": "uV"}
_VOLTS |= {"mcv": "uV", "volt": "V", "millivolt": "mV", "microvolt": "uV"}


def name_words(name: str) -> list[str]:
    """The words and numbers of a name, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(char for char in letters if not unicodedata.combining(char))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", plain))


def channel_kind(name: str) -> str:
    """A modality, "exg" for any of them, "other", "aux", "time", "counter", or "" if unknown."""
    words = name_words(_BRACKETS.sub("", name[:200]))
    if len(words) > 1 and words[-1] in _VOLTS:
        words.pop()
    for text in (" ".join(words), " ".join(name_words(name))):
        for kind, pattern in _PATTERNS.items():
            if pattern.search(text):
                return kind
    # Litres per second and microsiemens end as a time does.
    other_unit = re.search(r"/|\b[µμumn]S\b", name[:200])
    return "time" if _TIME_UNIT.search(text) and not other_unit else ""


def voltage_unit(text: str) -> str:
    """The unit of voltage that `text` ends with, spelt one way, or "" if there is none."""
    words = name_words(re.sub("(?<=mc)V|(?<=[io])V(?=olt)", "v", text[:200]))
    return _VOLTS.get(words[-1], "") if words else ""


def channels_for(
    modality: str, names: Sequence[str], kinds: Sequence[str] | None = None
) -> tuple[list[int], bool]:
    """The indices of the channels that may hold `modality`, and whether their names say so.

    Times, counters and markers are never among them. `kinds` defaults to what the names say.
    """
    kinds = kinds or [channel_kind(name) for name in names]

    def of(*wanted: str) -> list[int]:
        return [index for index, kind in enumerate(kinds) if kind in wanted]

    if named := of(modality):
        # Lead I runs between the hands, as a sensor at a door does.
        lead_i = [index for index in named if _LEAD_I.search(" ".join(name_words(names[index])))]
        return (lead_i or named)[:1] if modality == "ecg" else named, True
    if recognised := of("exg") or of("eeg") or of("emg"):
        return recognised, True
    return of("") or of("ecg") or of("other"), False
