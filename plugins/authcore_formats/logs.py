"""Logs whose lines repeat one pattern, such as `t=12 ecg=512`, rewritten as plain tables."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Sequence

from authcore_formats.channels import SIGNALS, kind_of, voltage_unit
from authcore_formats.preamble import time_unit
from authcore_formats.rows import each_line

_FIELD = re.compile(
    r"((?:\d{4}-\d\d-\d\d[ T])?\d{1,2}:\d\d:\d\d(?:\.\d+)?"
    r"|(?<![\w.])[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)"
)
_LABEL = re.compile(r"""([^\W\d][\w ()\[\]]*?)["']?\s*[:=]\s*["']?$""")
_WORD = re.compile(r" ?([^\W\d]+)\b(?! ?[:=])")
_WRAPPING = re.compile(r"""b?[(\['{]""")
_LONGEST_LINE = 500

Pattern = tuple[str, ...]
"""What stands before, between and after the values of a line."""


def tabulated(text: str, probe: Sequence[str], modality: str) -> str:
    """`text` as CSV if its `probe` lines label or wrap their values, and otherwise as it is."""
    counts = Counter(_pattern(line) for line in probe if len(line) < _LONGEST_LINE)
    logged = {pattern: count for pattern, count in counts.items() if _is_log(pattern)}
    if 2 * sum(logged.values()) <= max(len(probe), 4):
        return text
    common = [pattern for pattern, count in logged.items() if 10 * count >= len(probe)]
    if not common:
        return text

    def rank(pattern: Pattern) -> tuple[bool, bool, int]:
        kinds = set(map(kind_of, _names(pattern)))
        return modality in kinds, not kinds.isdisjoint(SIGNALS), logged[pattern]

    best = max(common, key=rank)
    names, table, started = _names(best), io.StringIO(), False
    for line in each_line(text):
        pattern = _pattern(line) if len(line) < _LONGEST_LINE else ()
        if pattern == best:
            if not started:
                table.write(";".join(names) + ";\n" if any(names) else "\n")
            started = True
            table.write(";".join(_FIELD.findall(line)) + ";\n")
        elif not started:
            table.write(f"{line}\n")
        elif line.strip() and not (_is_log(pattern) and set(_names(pattern)) - set(names)):
            table.write("nan;" * len(names) + "\n")  # A damaged sample, not a note on another thing
    return table.getvalue()


def _pattern(line: str) -> Pattern:
    return tuple(re.sub(r"\s+", " ", part) for part in _FIELD.split(line.strip(" \t,"))[::2])


def _is_log(pattern: Pattern) -> bool:
    if len(pattern) < 2:
        return False
    labelled = any(_LABEL.search(before[-100:]) for before in pattern[:-1])
    wrapped = _WRAPPING.fullmatch(pattern[0]) and not any(map(str.isalpha, "".join(pattern[1:-1])))
    return bool(labelled or wrapped or pattern == ("", ":", ""))


def _names(pattern: Pattern) -> list[str]:
    """Each value's label, with the unit that follows the value."""
    befores, units = list(pattern), []
    for index, after in enumerate(pattern[1:], 1):
        word = _WORD.match(after)
        unit = word[1] if word and (time_unit(word[1]) or voltage_unit(word[1])) else ""
        units.append(unit and f" ({unit})")
        befores[index] = after.replace(unit, "", 1)
    labels = (_LABEL.search(before[-100:]) for before in befores[:-1])
    return [f"{label[1]}{unit}" if label else "" for label, unit in zip(labels, units, strict=True)]
