"""What the lines above a table say about its rate, its unit and its columns."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from authcore_formats.channels import voltage_unit, words_of

_VALUE = r"(?<![a-z\d_.])(\d{1,7}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)"
_HERTZ = re.compile(
    rf"{_VALUE}[\s\",;]{{0,4}}(k|к|kilo)?"
    r"(hz|her[tcz]|гц|герц|赫|ヘルツ|헤르츠|هرتز|הרץ|เฮิรตซ์|sps|s(amples)?/s|samples per s)"
)
_RATE_WORDS = re.compile(
    r"sampl\w* ?_?(rate|freq)|sampled at|\b(fs(_hz)?|s_?rate|s_?freq)\b"
    r"|abtast|messrate|chantillonn|muestreo"
    r"|campionamento|amostragem|bemonster|próbkowani|дискретизац|örnekleme|サンプ|采样|取樣|샘플"
    r"|^\W*(rate|frequency)\W*(hz\W*)?\d"
)
_INTERVAL = re.compile(
    rf"^\W*(?:sampl\w* )?(?:interval|period)\W*{_VALUE} ?(\w+)|{_VALUE} ?(\w+)/sample"
)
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
_OPENBCI_CHANNELS = (16, 8, 4)


def time_unit(name: str) -> float | None:
    """The seconds in the unit of time that `name` ends with, or None if it ends with none."""
    last = (words_of(name) or [""])[-1]
    unit = next((unit for unit, names in _TIME_UNITS.items() if re.fullmatch(names, last)), None)
    # PhysioNet's export counts samples, in a unit such as "0.002 sec".
    multiple = re.fullmatch(rf"{_VALUE} ?[^\W\d]+", name)
    return unit * _number(multiple[1]) if unit and multiple else unit


def stated_rate(lines: Sequence[str]) -> float | None:
    """The sampling rate that a line labels as one."""
    for line in (line.casefold() for line in lines):
        if words := _RATE_WORDS.search(line):
            rest = line[words.start() :][:100]
            if rates := _frequencies(rest):
                return rates[0]
            if value := re.search(_VALUE, rest):
                return _number(value[1]) * (1000 if "khz" in rest else 1)
        elif match := _INTERVAL.search(line[:200]):
            number, unit = (group for group in match.groups() if group)
            if seconds := _number(number) * (time_unit(unit) or 0):
                return round(1 / seconds, 6)
    return None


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
    after = [_number(match[1]) * (1000 if match[2] else 1) for match in _HERTZ.finditer(text)]
    return after or [_number(value) for value in re.findall(rf"[(\[]hz[)\]]\W*{_VALUE}", text)]


def _number(text: str) -> float:
    if re.fullmatch(r"[1-9]\d?,000", text):
        return float(text.replace(",", ""))  # Nobody samples at 1,000 Hz with a decimal comma.
    return float(text.replace(",", "."))
