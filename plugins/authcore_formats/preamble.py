"""What the lines above a table say about its rate, its unit and its columns."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Sequence

from authcore_formats.channels import kind_of, voltage_unit, words_of

_VALUE = (
    r"(?<![a-z\d_.])(\d{1,2}[ '’\u00a0\u202f]\d{3}(?!\d)"
    r"|\d{1,7}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)"
)
_HERTZ = re.compile(
    rf"{_VALUE}[\s\",;]{{0,4}}(k|к|kilo)?"
    r"(hz|her[tczțţ]|héc|гц|герц|херц|χερτ|赫|ヘルツ|헤르츠|هرتز|הרץ|हर्ट|เฮิรตซ์"
    r"|sps|s(amples)?/s|samples per s)"
)
_RATE_WORDS = re.compile(
    r"sampl\w*[ _-]?(rate|fre[qk])|samples? per s|sampled at|\b(fs(_hz)?|s_?rate|s_?freq)\b"
    r"|abtast|messrate|chantillonn|muestreo"
    r"|campionamento|amostragem|bemonster|próbkowani|дискретизац|örnekleme|サンプ|采样|取樣|샘플"
    r"|^\W*(rate|frequency)\W*(hz\W*)?\d"
)
# The rest of the label, a unit in brackets, and what parts a label from its value.
_TO_VALUE = re.compile(rf"[^\d,;:=\t\"]{{0,30}}[\s\",;:=\[(~]*(?:k?hz[\s\",;:=\])]*)?{_VALUE}")
_INTERVAL = re.compile(
    rf"^\W*(?:sampl\w*[ _])?(?:interval|period)\W*{_VALUE} ?(\w+)|{_VALUE} ?(\w+)/sample"
)
_UNIT_FIRST = re.compile(rf"[(\[](\w+)[)\]]\W*{_VALUE}")
_OTHER_FREQUENCY = re.compile(
    r"filt|фильтр|notch|pass|mains|line|netz|band|cut|hum|[hl]pf|\d ?- ?\d"
)
# Below this, a frequency that nothing labels is as likely to be the mains or a filter's edge.
_LOWEST_UNLABELLED_HZ = 100
_TIME_UNITS = {
    1.0: r"s|secs?|sek|seg|seconds?|sekunden?|secondes|segundos|secondi|с|сек|秒",
    1e-3: r"ms|msecs?|millis|millise\w+|milise\w+|мс|毫秒",
    1e-6: r"[uμ]s|[uμ]secs?|micros|mi[ck]rose\w+|мкс",
    1e-9: r"ns|nsecs?|nanos|nanose\w+",
    60.0: r"min|minutes?|minuten",
}
# Such as L/s, or the µS of a skin conductance.
NOT_A_TIME = re.compile(r"(/ ?|(?i:(?<![a-z])(per|pro)[ _]))[^\W\d]+\W*$|\b[µμumn]S\W*$")
_OPENBCI_CHANNELS = (16, 8, 4)
_LOWEST_STATED_HZ = 10


def time_unit(name: str) -> float | None:
    """The seconds in the unit of time that `name` ends with, or None if it ends with none."""
    if NOT_A_TIME.search(name[:200]):
        return None
    last = (words_of(name.replace("illiS", "illis").replace("icroS", "icros")) or [""])[-1]
    unit = next((unit for unit, names in _TIME_UNITS.items() if re.fullmatch(names, last)), None)
    # PhysioNet's export counts samples, in a unit such as "0.002 sec".
    multiple = re.fullmatch(rf"{_VALUE} ?[^\W\d]+", name)
    return unit * _number(multiple[1]) if unit and multiple else unit


def names_rate(name: str) -> bool:
    """Whether `name` is a label for the sampling rate."""
    return _RATE_WORDS.search(name.casefold()) is not None


def stated_rate(lines: Sequence[str], modality: str) -> float | None:
    """The sampling rate that the lines give for that modality, unless they give several."""
    stated = stated_rates(lines)
    for kinds in ((modality,), ("", "exg"), ("ecg", "eeg", "emg")):
        if rates := {rate for kind, rate in stated if kind in kinds}:
            return rates.pop() if len(rates) == 1 else None
    return None


def stated_rates(lines: Sequence[str]) -> list[tuple[str, float]]:
    """Each rate that has a label, with the kind of channel that the label names, if any."""
    found = []
    folded = [line.casefold() for line in lines]
    for line, below in zip(folded, [*folded[1:], ""], strict=False):
        for words in itertools.islice(_RATE_WORDS.finditer(line), 10):
            before = re.split(r"[,;:\t\"]", line[: words.start()][-40:])[-1]
            if rate := _value_after(line, words) or _value_below(line, words, below):
                kind = kind_of(before)
                found.append(("" if kind in ("time", "counter") else kind, rate))
        if match := _INTERVAL.search(_UNIT_FIRST.sub(r"\2 \1", line[:200])):
            number, unit = (group for group in match.groups() if group)
            if seconds := _number(number) * (time_unit(unit) or 0):
                found.append(("", round(1 / seconds, 6)))
    return [(kind, rate) for kind, rate in found if rate >= _LOWEST_STATED_HZ]


def _value_after(line: str, words: re.Match[str]) -> float | None:
    rest = line[words.start() :][:100]
    if match := _TO_VALUE.match(rest):
        return _hertz(match[1], kilo="khz" in rest[: match.end() + 5])
    return None


def _value_below(line: str, words: re.Match[str], below: str) -> float | None:
    """Where one row has the labels, and the next their values."""
    labels, values = (re.split(r"[,;\t]", text) for text in (line, below))
    if len(labels) != len(values) or re.search(r"\d", line):
        return None
    cell = values[len(re.findall(r"[,;\t]", line[: words.start()]))].strip('" ')
    match = re.fullmatch(rf"{_VALUE} ?(k?)(hz)?", cell)
    return _hertz(match[1], kilo=bool(match[2])) if match else None


def unlabelled_rate(lines: Sequence[str]) -> float | None:
    """The one frequency that stands as a value in lines of a language that we do not know."""
    rates = {
        rate
        for line in (line[:200].casefold() for line in lines)
        if not _OTHER_FREQUENCY.search(line)
        for rate in _frequencies(line)
        if rate >= _LOWEST_UNLABELLED_HZ
    }
    return rates.pop() if len(rates) == 1 else None


def stated_unit(lines: Sequence[str]) -> str:
    """The unit of voltage in a line such as "Unit,µV", or "" if there is none."""
    units = (voltage_unit(line) for line in lines if not re.search(r"\d", line))
    return next((unit for unit in units if unit), "")


def device_columns(lines: Sequence[str], width: int, *, has_header: bool) -> list[str]:
    """Column names from a preamble that describes them in place of a header row, if this does."""
    for line in lines:
        if '"column"' in line:
            return _opensignals_columns(line)
    text = "\n".join(lines).casefold()
    if has_header or "openbci" not in text:
        return []
    stated = re.search(r"number of channels\D{1,5}(\d{1,3})", text)
    count = int(stated[1]) if stated else next((n for n in _OPENBCI_CHANNELS if n < width), 0)
    return ["Sample Index", *(f"EEG {number + 1}" for number in range(count))]


def _opensignals_columns(line: str) -> list[str]:
    """OpenSignals lists each device's columns: a counter, digital pins, then the sensors."""
    names: list[str] = []
    try:
        devices = json.loads(line[line.find("{") : line.rfind("}") + 1]).values()
        for device in sorted(devices, key=lambda device: device.get("position", 0)):
            columns, sensors = device["column"], device["sensor"]
            first = len(columns) - len(sensors)
            names += [f"{columns[0]}", *(f"digital {name}" for name in columns[1:first])]
            names += [f"{kind} {port}" for kind, port in zip(sensors, columns[first:], strict=True)]
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return []
    return names


def _frequencies(text: str) -> list[float]:
    after = [_hertz(match[1], kilo=bool(match[2])) for match in _HERTZ.finditer(text)]
    before = re.findall(rf"[(\[]hz[)\]]\W*{_VALUE}", text)
    return after or [_hertz(value, kilo=False) for value in before]


def _hertz(text: str, *, kilo: bool) -> float:
    if not kilo and re.fullmatch(r"[1-9]\D\d{3}|[1-9]\d,000", text):
        return float(re.sub(r"\D", "", text))  # Nobody samples a biosignal at 1.024 Hz.
    return _number(text) * (1000 if kilo else 1)


def _number(text: str) -> float:
    return float(re.sub("[ '’\u00a0\u202f]", "", text).replace(",", "."))
