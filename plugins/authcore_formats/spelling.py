"""Numbers, clock times, units and sampling rates as people, spreadsheets and loggers spell them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

from authcore import channel_kind, time_unit

Parser = Callable[[str], float]

_LEAD_OFF = "!"  # What an AD8232's sketch prints in place of a sample.
_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|n/?a|null|none|[-–—.?!]+|#[\w/.]+[!?]?")
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+|[1-9]\d{0,2}([.,])\d{3}(\2\d{3})*((?!\2)[.,]\d+)?)([eE][-+]?\d+)?"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_CLOCK = re.compile(r"(?<![\d:+])(?:(\d{1,3}):)?(\d{1,2}):(\d\d)(?:[.,:](\d+))?(?![\d:])")
_DECORATION = re.compile(
    r"[\t\u00a0\u202f\u2009'’\"\ufeff\u200e\u200f\u061c٬]| (?=\d{3}(?!\d))|(?<=\d) ?[mµμun]?[Vs]$"
)
_SIGNS = str.maketrans("−–－．，٫", "---.,.")
_LONGEST = 64
_VALUE = (
    r"(?<![a-z\d_.])(\d{1,2}[ '’\u00a0\u202f]\d{3}(?!\d)"
    r"|\d{1,7}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)"
)
_HERTZ = re.compile(
    rf"{_VALUE}[\s\",;]{{0,4}}(k|к|kilo)?"
    r"(?:hz|her[tczțţ]|héc|гц|герц|херц|χερτ|赫|ヘルツ|헤르츠|هرتز|הרץ|हर्ट|เฮิรตซ์"
    r"|sps|s(?:amples)?/s|samples per s)"
)
RATE_WORDS = re.compile(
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
_NOT_A_RATE = re.compile(r"filt|фильтр|notch|pass|mains|line|netz|band|cut|hum|[hl]pf|\d ?- ?\d")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST and _NUMBER.fullmatch(_bare(cell)) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or not math.isnan(clock_seconds(cell))


def clock_seconds(cell: str) -> float:
    """The seconds of [h:]m:s[.f] in a cell, whatever date or zone stands around it, or NaN."""
    match = _CLOCK.search(cell[:_LONGEST])
    if match is None:
        return math.nan
    hours, minutes, seconds, fraction = match.groups("0")
    return int(hours) * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction}")


def with_point(cell: str) -> float:
    """The value of a number such as 1,234.5, or NaN."""
    try:
        return float(cell)
    except ValueError:
        bare = _bare(cell)
    if not is_number(bare) or ("," in bare and not _GROUPED.fullmatch(bare.partition(".")[0])):
        return math.nan
    return float(bare.replace(",", "")) if bare.count(".") < 2 else math.nan


def with_comma(cell: str) -> float:
    """The value of a number such as 1.234,5, or NaN."""
    return with_point(cell.replace(".", "\0").replace(",", ".").replace("\0", ","))


def parsers(columns: Sequence[Sequence[str]]) -> dict[int, Parser]:
    """How to read each column of numbers or clock times, by index, judged by some of its cells."""
    numbers = [[_bare(cell) for cell in column if is_number(cell)] for column in columns]
    in_table = _proven_mark([cell for column in numbers for cell in column])
    found: dict[int, Parser] = {}
    for index, (column, cells) in enumerate(zip(columns, numbers, strict=True)):
        filled = [cell for cell in column if not is_missing(cell)]
        if len(cells) > 0.8 * len(filled) or (not filled and _LEAD_OFF in column):
            mark = _proven_mark(cells) or in_table or _likely_mark(cells)
            found[index] = with_comma if mark == "," else with_point
        elif sum(map(is_value, filled)) > 0.8 * len(filled):
            found[index] = clock_seconds
    return found


def _proven_mark(numbers: Sequence[str]) -> str:
    """The decimal mark that these numbers prove, or "" if each mark might group thousands."""
    votes: Counter[str] = Counter()
    for number in numbers:
        if not _GROUPED.fullmatch(number):
            votes.update(re.findall("[.,]", number)[-1:])
    return max(votes, key=votes.__getitem__, default="")


def _likely_mark(numbers: Sequence[str]) -> str:
    """A mark groups thousands if it repeats or if 998 stands beside 1,002. Else it is decimal."""
    text = f" {' '.join(numbers)} ".replace("-", "")
    crosses_1000 = re.search(r" 1[.,]", text) and re.search(r" \d{3} ", text)
    groups = crosses_1000 or re.search(r"[.,]\d{3}[.,]", text)
    return "," if ("," in text) != bool(groups) else "."


def _bare(cell: str) -> str:
    bare = _DECORATION.sub("", cell.strip()).translate(_SIGNS)
    if bare.endswith("-") or (bare.startswith("(") and bare.endswith(")")):
        return "-" + bare.strip("()-")  # A spreadsheet's accounting format.
    return bare


def labelled_rate(lines: Sequence[str]) -> float | None:
    """The rate or interval that the lines label as such, unless they give several."""
    rates = set()
    for line in (line[:2000].casefold() for line in lines):
        for words in RATE_WORDS.finditer(line):
            rest = line[words.start() :]
            value = _TO_VALUE.match(rest)
            sensor = channel_kind(re.split(r"[,;:\t]", line[: words.start()])[-1])
            if value and sensor not in ("aux", "other"):  # Such as "ACC sample rate".
                rates.add(_hertz(value[1], kilo="khz" in rest[: value.end() + 5]))
        interval = _INTERVAL.search(line)
        if interval:
            number, unit = filter(None, interval.groups())
            seconds = with_point(number.replace(",", ".")) * (time_unit(unit) or 0)
            rates.add(round(1 / seconds, 6) if seconds else 0)
    rates = {rate for rate in rates if rate >= 10}
    return rates.pop() if len(rates) == 1 else None


def unlabelled_rate(lines: Sequence[str]) -> float | None:
    """The one frequency that is no filter's, which reads "sampling rate" in any language."""
    rates = set()
    for line in (line[:200].casefold() for line in lines):
        if not _NOT_A_RATE.search(line):
            values = _HERTZ.findall(line) or re.findall(rf"[(\[]hz[)\]]\W*{_VALUE}()", line)
            rates |= {_hertz(value, kilo=bool(kilo)) for value, kilo in values}
    rates = {rate for rate in rates if rate >= 100}  # A lower one may be the mains.
    return rates.pop() if len(rates) == 1 else None


def _hertz(text: str, *, kilo: bool) -> float:
    if not kilo and re.fullmatch(r"[1-9]\D\d{3}|[1-9]\d,000", text):
        return float(re.sub(r"\D", "", text))  # Nobody samples a biosignal at 1.024 Hz.
    return with_point(text.replace(",", ".")) * (1000 if kilo else 1)
