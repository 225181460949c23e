"""What health apps export: JSON, or a CSV with a whole recording in one cell, as Withings' is."""

from __future__ import annotations

import json
import re
from typing import Any

from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import cut_short
from authcore_formats.limits import MAX_ROWS, check_bytes, damaged
from authcore_formats.variables import signal_among

_MAX_BYTES = 64 * 2**20
_MAX_VALUES = MAX_ROWS
_HEAD = 2**16
_STARTS_AS_JSON = re.compile(r'\s*(\{\s*"|\[\s*([-\d{\["]|null|NaN))')
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[][{}]')
_LIST_OF_NUMBERS = re.compile(r'["\[\t;]\s*(-?\d[\d.]{0,20}[,; ] {0,8}){8}')
_LOSES_AT_MOST = 1000


def read_json(request: ReadRequest, text: str) -> Signal | None:
    """The recording in a JSON document, or in lines of packets. None for any other text."""
    if not _STARTS_AS_JSON.match(text):
        return None
    first, _, rest = text[:_HEAD].lstrip().partition("\n")
    line_by_line = bool(rest.strip()) and _parsed(first.rstrip(", ")) is not None
    if line_by_line and not re.search(r":\s*\[", rest + first):
        return None  # A log with a line for each sample, which the table reader takes.
    _check_size(request, text)
    if line_by_line:
        lines = [line.strip(", ") for line in text.split("\n") if line.strip()]
        text = f"[{','.join(lines)}{'' if _parsed(lines[-1]) is None else ']'}"
    try:
        return signal_among(request, json.loads(text))
    except RecursionError:
        raise damaged(request.path, "JSON", "it is nested too deeply") from None
    except json.JSONDecodeError as error:
        problem, end = f"line {error.lineno} breaks its rules", error.pos
        at_the_end = len(text) - end < _LOSES_AT_MOST or error.msg.startswith("Unterminated")
    if at_the_end and (document := _parsed(_closed(text, end))):
        return cut_short(request, signal_among(request, document))
    if request.path.suffix.lower() == ".json":
        raise damaged(request.path, "JSON", problem)
    return None


def read_listed(request: ReadRequest, text: str) -> Signal | None:
    """The recording in a table that has a list of samples in one cell. None for any other text."""
    lines = text[:_HEAD].split("\n")[:50]
    at = next((n for n, line in enumerate(lines) if _LIST_OF_NUMBERS.search(line)), 0)
    header = max(
        lines[:at], key=lambda line: len(re.findall(r"[,;\t]\W?[^\W\d]", line)), default=""
    )
    separator = max(",;\t", key=header.count)
    names = [name.strip() for name in _cells(header, separator)]
    row = _cells(lines[at], separator)
    listed = [cell for cell in row if _LIST_OF_NUMBERS.match(f"[{cell.lstrip('[')}")]
    if len(names) < 2 or not listed or not 1 < len(row) <= len(names):
        return None
    _check_size(request, text)
    rows = [line for line in text.split("\n")[at:] if re.search(r"\d", line) and line != header]
    cut = rows[-1].count('"') % 2 == 1
    if cut:
        rows[-1] = rows[-1].rstrip("-.0123456789")  # The last number may have lost digits.
    records = [dict(zip(names, _cells(line, separator), strict=False)) for line in rows]
    signal = signal_among(request, records)
    if "wearposition" in names and not signal.unit:
        signal = signal.replace(unit="uV")  # Withings' own documents give this unit.
    return cut_short(request, signal) if cut else signal


def _cells(line: str, separator: str) -> list[str]:
    """As the csv module would split it, were it not for its limit on a cell's length."""
    cell = rf'{separator} *(?:"([^"]*+(?:""[^"]*+)*+)"?|(\[[^\]]*+\]?|[^{separator}]*))'
    return [quoted or bare for quoted, bare in re.findall(cell, separator + line)]


def _check_size(request: ReadRequest, text: str) -> None:
    check_bytes(request.path, len(text), _MAX_BYTES, "an app's export")
    # An object costs as much memory as several numbers do.
    if sum(map(text.count, ",[{{" if _STARTS_AS_JSON.match(text) else ",; \n\n")) > _MAX_VALUES:
        raise InputError(
            f"{request.path} is past the limit of {_MAX_VALUES // 10**6} million values for an "
            "app's export; export fewer recordings at a time."
        )


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _closed(text: str, end: int) -> str:
    """The document up to its last whole value before `end`, with its brackets closed."""
    closers: list[str] = []
    last, outside = 0, 0
    for token in _STRING_OR_BRACKET.finditer(text, 0, end):
        last, outside = max(last, text.rfind(",", outside, token.start())), token.end()
        if token[0] in "[{":
            closers.append("]" if token[0] == "[" else "}")
            last = token.end()
        elif token[0] in "]}" and closers:
            closers.pop()
            last = token.end()
    return text[: max(last, text.rfind(",", outside, end))] + "".join(reversed(closers))
