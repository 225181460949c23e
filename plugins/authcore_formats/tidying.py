"""From what spreadsheets and loggers make of a table, back to one row for each sample."""

from __future__ import annotations

import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from authcore_formats.cells import is_value
from authcore_formats.channels import kind_of
from authcore_formats.layout import probe_lines
from authcore_formats.logs import tabulated
from authcore_formats.rows import blocks, each_line

_TITLE_CHARACTERS = 2**16
_MAIN_SHARE = 0.9
_LONGEST_PACKET = 128
_ONE_LINE = re.compile(r"\s*\[?\s*(-?\d[\d.eE+-]*[,; \t]+){20}")
_HEADER_AFTER_BLANK = re.compile(
    r"\n[,;\t ]*\n(?=([^\W\d][^\n,;\t]*(?:[,;\t][^\d\n,;\t-][^\n,;\t]*)+)[,;\t]*\n-?\d)"
)
_ONE_NUMBER = re.compile(r"[^,.;\t]*([.,]\d[\deE+-]*)?|-?\d{1,3}((,\d{3})+\.|(\.\d{3})+,)\d+")
_TAG = re.compile(r"(?:^|[,;\t]) *([/\w ]*[^\W\d][/\w ]*?) *(?=[,;\t])")


def tidied(text: str, modality: str) -> str:
    """`text`, with whatever hides its table undone. A plain table comes back as it is."""
    if text.find("\n", 0, -1) < 0 and _ONE_LINE.match(text):
        separator = ";" if ";" in text else "\t" if "\t" in text else "," if "," in text else " "
        return text.strip("[] \n").replace(separator, "\n") + "\n"
    text = _longest_table(text)
    text = _unwrapped(text, probe_lines(text))
    text = tabulated(text, probe_lines(text, worded=True), modality)
    return _one_sensor(text, probe_lines(text, worded=True), modality)


def _most(pattern: str, probe: Sequence[str]) -> bool:
    return 10 * sum(bool(re.fullmatch(pattern, line[:500])) for line in probe) > 9 * len(probe)


def _unwrapped(text: str, probe: Sequence[str]) -> str:
    """Undo a spreadsheet of another locale, which takes each whole line for one cell."""
    if _most(r'"?[^;"]*\.\d[^;"]*"?;+', probe) and _most(r".*\d,.*", probe):
        text = _replaced(r"(?m)(?<!;);+$", "", text)
    elif _most(r"[^;]*;.*[^,],+", probe):
        text = _replaced(r"(?m)(?<!,),+$", "", text)
    if _most(r'"[^"]*"[;,]*', probe) and 2 * sum(map(_is_one_number, probe)) < len(probe):
        return _replaced(r'(?m)^"([^"\n]*)"$', r"\1", text)
    # As the OpenBCI GUI writes where the decimal mark is a comma.
    if _most(r"[^;]*\d, [^;]*", probe) and _most(r"[^.]*\d,\d.*", probe):
        return text.replace(", ", ";")
    return text


def _replaced(pattern: str, replacement: str, text: str) -> str:
    return "".join(re.sub(pattern, replacement, block) for block in blocks(text))


def _is_one_number(line: str) -> bool:
    return _ONE_NUMBER.fullmatch(line.strip('";,')) is not None


def _longest_table(text: str) -> str:
    """Leave out other tables, such as a summary, that a blank row and a header set apart."""
    headers = list(_HEADER_AFTER_BLANK.finditer(text))
    if not headers:
        return text
    opening = text[: headers[0].end()]
    ends = [header.end() for header in headers[1:]] + [len(text)]
    tables: dict[str, list[str]] = {"": [opening]}
    for header, end in zip(headers, ends, strict=True):
        name = "" if header[1] in opening[:_TITLE_CHARACTERS] else header[1]
        tables.setdefault(name, []).append(text[header.end() : end])
    if not _has_rows(opening):
        tables[""] = [*tables[""], *tables.pop(headers[0][1], [])]
    longest = max(tables.values(), key=lambda parts: sum(map(len, parts)))
    if sum(map(len, longest)) < _MAIN_SHARE * len(text):
        return text  # More likely a remark that interrupts one table.
    if longest is tables[""]:
        return "".join(longest)
    titles = [line for line in opening[:_TITLE_CHARACTERS].split("\n") if not _is_row(line)]
    return "\n".join([*titles, "".join(longest)])


def _has_rows(text: str) -> bool:
    return sum(map(_is_row, text[-2000:].split("\n"))) > 2


def _is_row(line: str) -> bool:
    return is_value(re.split("[,;\t]", line, maxsplit=1)[0])


def _one_sensor(text: str, probe: Sequence[str], modality: str) -> str:
    """Where each row names its sensor, as in `0.004,ECG,512`, only the rows of the right one."""
    tags = Counter(
        tag for line in probe for tag in _TAG.findall(line[:200])[:1] if not is_value(tag)
    )
    named = [tag for tag, _ in tags.most_common() if kind_of(tag) in (modality, "eeg", "emg")]
    if len(tags) < 2 or not named or 10 * tags.total() < 9 * len(probe):
        return text
    wanted = min(named, key=lambda tag: kind_of(tag) != modality)
    own = [_TAG.findall(line[:200])[:1] == [wanted] for line in each_line(text)]
    stretches = sum(keep for keep, _ in itertools.groupby(own))
    if not stretches or sum(own) > _LONGEST_PACKET * stretches:
        return text  # Long stretches of one tag are the phases of an experiment.
    above = itertools.islice(each_line(text), own.index(True))
    titles = (line for line in above if not re.search(r"[,;\t] *-?\d[^ ]*$", line))
    table = io.StringIO()
    for line in itertools.chain(titles, itertools.compress(each_line(text), own)):
        table.write(f"{line}\n")
    return table.getvalue()
