"""Channel names that are listed above a table, as LabChart and BIOPAC list them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from authcore_formats.channels import kind_of, words_of

_CHANNEL = r"(?:ch|chan|channel|kanal|canal|col|column|signal|sensor|input|ai|a)"
_COUNT = re.compile(r"(?i)\W*(\d{1,3}) channels?\W*")
_NUMBERED = re.compile(
    rf"(?i)\W*({_CHANNEL}[ _#]*(\d{{1,3}}))(?:[ _](?:name|label|title|type))?"
    r"\"?\s*[-:=,;\t][\s\",;]*([^\W\d][^\t,;\"]*)(.*)"
)
_NAMES = re.compile(
    rf"(?i)\W*(?:{_CHANNEL}[ _]?(?:title|name|label)s?|{_CHANNEL}s|labels?|names|titles|leads)"
    r"\"?\s*[:=,;\t][\t,;]?(.*)"
)
_UNITS = re.compile(rf"(?i)\W*(?:{_CHANNEL}[ _]?)?unit(?:name)?s?\"?\s*[:=,;\t][\t,;]?(.*)")
_LONGEST_LINE = 10_000
_MOST_CLOCKS = 2

Entry = tuple[str, str]
"""A channel's name and its unit."""


def named_above(lines: Sequence[str], headings: dict[int, str]) -> dict[int, Entry]:
    """What `lines` call the columns, given by index with their `headings`, which may be empty."""
    lines = [line[:_LONGEST_LINE].rstrip("\t,; ") for line in lines]
    numbered = [
        match
        for match in map(_NUMBERED.fullmatch, lines)
        if match and not re.match(rf"(?i){_CHANNEL}[ _]?\d", match[3])
    ]
    spelt = {_spelling(heading): index for index, heading in headings.items()}
    if found := {
        spelt[key]: (m[3].strip(), "") for m in numbered[::-1] if (key := _spelling(m[1])) in spelt
    }:
        return found
    by_number = {int(match[2]): (match[3].strip(), "") for match in numbered[::-1]}
    indices = list(headings)
    for entries in (_in_pairs(lines), _in_a_row(lines), [by_number[n] for n in sorted(by_number)]):
        # The columns that a list leaves out are the times, which come first.
        if entries and 0 <= len(indices) - len(entries) <= _MOST_CLOCKS:
            own = indices[-len(entries) :]
            if not any(kind_of(headings[i]) == "time" for i in own[1:]):
                return dict(zip(own, entries, strict=True))
    return {}


def _spelling(name: str) -> str:
    return re.sub(r"^(channel|chan)\b", "ch", " ".join(words_of(name)))


def _in_pairs(lines: Sequence[str]) -> list[Entry]:
    """AcqKnowledge writes "3 channels", and then a line of name and a line of unit for each."""
    for number, line in enumerate(lines):
        if count := _COUNT.fullmatch(line):
            listed = lines[number + 1 :][: 2 * int(count[1])]
            if len(listed) == 2 * int(count[1]):
                return list(zip(listed[::2], listed[1::2], strict=True))
    return []


def _in_a_row(lines: Sequence[str]) -> list[Entry]:
    names, units = (
        next((_cells(match[1]) for match in map(pattern.fullmatch, lines) if match), [])
        for pattern in (_NAMES, _UNITS)
    )
    if not any(map(str.isalpha, "".join(names))):
        return []
    return list(zip(names, units if len(units) == len(names) else [""] * len(names), strict=True))


def _cells(text: str) -> list[str]:
    separator = next((mark for mark in "\t;,|" if mark in text.strip()), None)
    cells = text.strip().split(separator) if separator or '"' not in text else text.split('" "')
    return [cell.strip(" '\"[]") for cell in cells]
