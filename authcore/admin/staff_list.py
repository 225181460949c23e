"""A staff list as a file: what its columns hold, going by the headings and words that HR writes."""

import collections
import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from datetime import date, tzinfo
from pathlib import Path

from authcore.admin.area import named
from authcore.errors import InputError, UnclearStaffList
from authcore.policy.person import LIMITS, STAFF_FIELDS, Person, detail_text, folded
from authcore.text import csv_bytes, read_rows

COLUMNS = ("name", "employee_id", "badge", *LIMITS, "disabled")
_NUMBER = "(id|no|nr|num|number|code|#)"
_STAFF = "(employee|emp|empl|staff|personnel|worker|payroll|associate|person)"
_WHOSE = f"({_STAFF}|legal)?"
_WHAT = f"({_STAFF}|employment|contract|account|user|access|badge|card)?"
_END = "(end(s|ed)?|expir(es|y|ation)|term(ination|(?=date))|leaving|exit|separation)"
# Whole headings, without accents, spaces and signs. Of two for one field, the earlier is taken.
_HEADINGS = (
    ("name", "name"),
    ("name", f"{_WHOSE}(full)?name|displayname|nom|naam|nombre"),
    ("first_name", f"{_WHOSE}((first|given|fore)names?|first)|vorname|prenom|voornaam"),
    ("last_name", f"{_WHOSE}((last|family|sur)name|last)|nachname|achternaam|apellidos?"),
    ("employee_id", f"{_STAFF}{_NUMBER}|eid|(personal|personeels)(nummer|nr)|matricule"),
    ("employee_id", "id|idno|idnumber"),
    ("badge", f"badges?|(badge|card){_NUMBER}|(ausweis|karten)(nummer|nr)"),
    ("doors", "doors?"),
    ("hours", "hours"),
    ("groups", "(access)?groups|accessgroup"),
    ("group", "group"),
    ("disabled", "disabled"),
    ("starts", f"{_WHAT}starts?(date|on)?|validfrom|firstday|hired(on)?|(hire|joining)date"),
    ("starts", "dateof(hire|joining)|eintritt(sdatum)?|gultigab|datedentree|datumindienst"),
    ("expires", f"{_WHAT}{_END}(date|on|at)?|dateof{_END}|valid(until|to)|last(working)?day"),
    ("expires", "austritt(sdatum)?|gultigbis|vertragsende|datedesortie|datumuitdienst|fechadebaja"),
    ("status", f"{_WHAT}(status|(is)?(active|enabled))|aktiv|statut|estado"),
    ("left", f"{_WHAT}(is)?(terminated|termd|inactive|suspended|archived|leaver|left)"),
)
# Other headings with one of these words, such as "Access badge" or "Weekly hours".
_KEYWORDS = {
    "badge": "badge", "badges": "badge", "hours": "hours", "doors": "doors", "door": "doors",
    "expires": "expires", "expiry": "expires",
}  # fmt: skip
_REPEATABLE = ("starts", "expires", "status", "left")  # Of several columns, the strictest holds.

YES = ("yes", "y", "true", "1", "ja", "oui", "si", "wahr", "vrai")
NO = ("no", "n", "false", "0", "nein", "non", "nee", "falsch", "faux")
_ACTIVE = re.compile(r"active|current|employed|enabled|aktiv|acti(f|ef|v[oa])")
_KIND_OF_WORK = re.compile(r"(full|part)[ -]?time|permanent|temporary|contractor|intern|probation")
_LEFT = re.compile(
    r"((in)?voluntar(il)?y )?(terminat(ed|ion)|resigned|retired|dismissed|suspended|in-?active)\b.*"
    r"|not active|termed|left( company)?|leaver|(former|ex)([ -]employee)?|laid off|deceased"
    r"|disabled|deactivated|archived|deleted|expired|separated|withdrawn|offboarded"
    r"|inaktiv|ausgeschieden|ausgetreten|gesperrt|inacti(f|ef|v[oa])|uit dienst"
)
_DATE = re.compile(
    r"([^\W\d]+,? )?(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(\d\d){1,2}"
    r"|\d\d?(\w\w|\.)?[ /-]?[^\W\d]{3,9}\.?[ /-]?(\d\d){1,2}|[^\W\d]{3,9}\.? \d\d?(\w\w)?,? \d{4})"
    r"([ t,]+\d\d?:\d\d.*)?"
)
_DATE_HEADING = re.compile(r"\bdate|(?<!candi)(?<!up)date$|datum|fecha|until|expir")
_HOURS = re.compile(r"\d[:.]\d\d ?\W ?\d+[:.]\d\d")
_COMPACT_DATE = re.compile(r"((?:19|20|99)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_ERROR_CELL = re.compile(r"#(N/[AD]|NV|[A-Z/0]{3,}[!?]|#+)|Err:\d+")
_NO_DATE = re.compile(r"null|0000-00-00[ 0:]*|00[./]00[./]0000|00000000", re.IGNORECASE)
_SLASHED_DATE = re.compile(r"(\d{1,2})[/-](\d{1,2})[/-](\d{4})")
_MIDNIGHT = re.compile(r"(?<=\d{4}) (0?0:00(:00)?|12:00(:00)? AM)$")
# The apostrophe that keeps a cell from being a formula or a comment, or that escapes another.
_GUARD = re.compile(r"""(^|;)'(?='*[ "]*[-=+@#＝＋－＠])""")
_NO_ID = ("n/a", "na", "none", "null", "tbd", "tbc", "-", "–", "—", "?")


def write_staff_list(persons: Iterable[Person], zone: tzinfo | None) -> bytes:
    """CSV with a heading for each of `COLUMNS`, which reads back unchanged."""

    def cell(person: Person, column: str) -> str:
        text = _GUARD.sub(r"\1''", detail_text(person, column, zone))
        return f"'{text}" if text.startswith("#") else text  # Or it would be read as a comment.

    return csv_bytes([COLUMNS, *([cell(each, column) for column in COLUMNS] for each in persons)])


class StaffList:
    """Made with what the operator said of its columns, as `StaffAdmin.import_file` takes that.

    Attributes:
        rows: By line number, each field's text. A date may have several, from as many columns.
        problems: By line number, why a row cannot be used.
        ignored: The headings of the columns that were not read.
    """

    def __init__(
        self, columns: Mapping[str, str], ignored: Collection[str], statuses: Mapping[str, str]
    ) -> None:
        self.rows: dict[int, dict[str, list[str]]] = {}
        self.problems: dict[int, str] = {}
        self.ignored: list[str] = []
        self.warnings: list[str] = []
        self._given = {_key(heading): "" for heading in ignored}
        for heading, typed in columns.items():
            field = _field_of(typed)[0]
            if not field:
                raise InputError(f"{typed!r} is not a field; use one of {', '.join(STAFF_FIELDS)}.")
            self._given.setdefault(_key(heading), "groups" if field == "group" else field)
        self._statuses = {_key(word): _has_left(_key(to)) for word, to in statuses.items()}
        if None in self._statuses.values() or not all(map(str.strip, statuses.values())):
            raise InputError("A status word means either active or disabled; say which.")

    def read(self, path: Path, today: date, *, has_groups: bool) -> None:
        """Read a CSV file or a workbook.

        Raises:
            UnclearStaffList: A column or status that was not understood could keep a leaver in.
            InputError: The file is no staff list.
        """
        rows = read_rows(
            path,
            ["name"],
            is_header=self._is_header,
            require_error_cells=True,
            keep_case=True,
            on_bad_row=self.problems.__setitem__,
            on_unnamed_cell=self._check_unnamed_cell,
            on_unread_sheet=lambda name: self.warnings.append(
                f"The sheet {name} lists people too, and was not read; import it on its own."
            ),
        )
        if not rows:
            if self.problems:
                return
            raise InputError(f"{path} has a header but no people; add a row for each.")
        table = {name: [" ".join(row[name].split()) for _, row in rows] for name in rows[0][1]}
        fields = self._fields(table, has_groups)
        used = {heading for headings in fields.values() for heading in headings}
        self.ignored = [heading for heading in table if heading not in used]
        _standardize_dates(fields, table, today)
        for index, (line, _) in enumerate(rows):
            errors = [each for each in used if _ERROR_CELL.fullmatch(table[each][index])]
            for heading in errors:
                cell = table[heading][index]
                self.problems[line] = f"The column {heading} holds the spreadsheet error {cell}."
            if not errors:
                cells = {name: [table[each][index] for each in fields[name]] for name in fields}
                self.rows[line] = self._row(cells)

    def _is_header(self, headings: list[str]) -> bool:
        fields = {self._given.get(_key(each), _field_of(each)[0]) for each in headings}
        return "name" in fields or fields >= {"first_name", "last_name"}

    def _check_unnamed_cell(self, line: int, column: int, text: str) -> None:
        warning = f"Column {column} has no heading, and was ignored."
        if text != "0" and _limit_in("", [text]):
            problem = f"{text[:40]!r} stands in column {column}, whose heading is blank"
            self.problems[line] = f"{problem}; head it (such as expires), or delete it."
        elif warning not in self.warnings:
            self.warnings.append(warning)

    def _fields(self, table: Mapping[str, list[str]], has_groups: bool) -> dict[str, list[str]]:
        """The headings that give each field, for a `table` of cells by heading."""
        missing = self._given.keys() - set(map(_key, table))
        if missing:
            raise InputError(f"No column is headed {min(missing)!r}; there are {', '.join(table)}.")
        ranked: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
        unclear, statuses = {}, {}
        for heading, cells in table.items():
            field, rank = self._given.get(_key(heading)), -1
            if field is None:
                field, rank = _recognized(heading, cells, has_groups)
                holds = not field and _limit_in(heading, cells)
                if holds:
                    unclear[heading] = holds
            if field in ("status", "left"):
                unknown = sorted(w for w in set(cells) if self._is_leaver(field, w) is None)
                if unknown:
                    statuses[heading] = unknown
            if field and not ("_name" in field and "name" in self._given.values()):
                ranked[field].append((rank, heading))
        if unclear or statuses:
            raise _unclear(unclear, statuses)
        fields = {field: _best(field, sorted(found)) for field, found in ranked.items()}
        fields["name"] = _name_headings(fields, table)
        return fields

    def _is_leaver(self, field: str, cell: str) -> bool | None:
        word = _key(cell)
        if field == "left" and word in YES + NO:
            return word in YES
        return self._statuses.get(word, _has_left(word))

    def _row(self, cells: dict[str, list[str]]) -> dict[str, list[str]]:
        statuses = [(field, cell) for field in ("status", "left") for cell in cells.pop(field, [])]
        row = {name: [_GUARD.sub(r"\1", c) for c in texts if c] for name, texts in cells.items()}
        row["name"] = [" ".join(row["name"])]
        row["employee_id"] = [id for id in row.get("employee_id", []) if _key(id) not in _NO_ID]
        # HR's "active" must not undo what an operator did, so a status only ever disables.
        if any(self._is_leaver(*status) for status in statuses):
            row["disabled"] = ["yes"]
        return row


def _key(text: str) -> str:
    """A heading or a status word as it is compared."""
    return " ".join(folded(text).split())


def _field_of(heading: str) -> tuple[str, int]:
    """The field that a heading names, or "", and a rank. The lower rank is the surer one."""
    squeezed = re.sub(r"\(.*\)|\[.*\]|[^\w#]|_", "", folded(heading))
    for rank, (field, pattern) in enumerate(_HEADINGS):
        if re.fullmatch(pattern, squeezed):
            return field, rank
    fields = {_KEYWORDS[word] for word in re.split(r"[\W_]+", _key(heading)) if word in _KEYWORDS}
    return (fields.pop() if len(fields) == 1 else ""), len(_HEADINGS)


def _has_left(status: str) -> bool | None:
    """Whether this status, as `_key` gives it, is a leaver's. None if it is unknown."""
    if status in NO or _LEFT.fullmatch(status):
        return True
    if not status or status in YES or _ACTIVE.fullmatch(status) or _KIND_OF_WORK.fullmatch(status):
        return False
    return None


def _limit_in(heading: str, cells: Collection[str]) -> str | None:
    """What a column holds, in words, if it could end or limit someone's access."""
    values = {_key(cell) for cell in set(cells)}
    filled = values - {"", "-", "n/a", "null"}
    if not filled:
        return None
    if any(map(_DATE.fullmatch, filled)) or all(map(_COMPACT_DATE.fullmatch, filled)):
        return "dates"
    if _DATE_HEADING.search(_key(heading)) and any(value[0].isdigit() for value in filled):
        return "dates"  # Such as a spreadsheet's day numbers.
    words = filled - {"separated"}  # It is a marital status too.
    if any(_LEFT.fullmatch(word) or _ACTIVE.fullmatch(word) for word in words):
        return "status words"
    answers = filled.intersection(YES + NO)
    is_ticked = "" in values and filled <= {"x", "✓", "✔"}
    in_words = 2 * len(answers - {"0", "1"}) > len(filled)
    if in_words or is_ticked or ("0" in filled and filled == answers):
        return "yes and no"
    return "hours" if any(map(_HOURS.search, filled)) else None


def _recognized(heading: str, cells: list[str], has_groups: bool) -> tuple[str, int]:
    """`_field_of`, corrected by what the column holds."""
    field, rank = _field_of(heading)
    if field == "group":  # At a site without groups it is HR's own, like a department.
        return ("groups" if has_groups else ""), rank
    if field == "left" and _limit_in(heading, cells) == "dates":
        return "expires", rank
    if rank == len(_HEADINGS) and field in ("badge", "doors", "hours"):
        # "Standard hours" counts them, "Badge issued" is a date, and "Door access" is yes or no.
        counts = field == "hours" and all(re.fullmatch(r"[\d.,: ]*h?", cell) for cell in cells)
        if counts or _limit_in(heading, cells) not in (None, "hours"):
            return "", rank
    return field, rank


def _best(field: str, ranked: list[tuple[int, str]]) -> list[str]:
    headings = [heading for _, heading in ranked]
    if field in _REPEATABLE:
        return headings
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        both = f"The columns {headings[0]} and {headings[1]} both give the {field}"
        raise InputError(f"{both}; pass --ignore-column with one of them.")
    return headings[:1]


def _unclear(columns: dict[str, str], statuses: dict[str, list[str]]) -> UnclearStaffList:
    lines = ["Nobody was imported, because this could keep a leaver in:"]
    lines += [f"The unknown column {each!r} holds {holds}." for each, holds in columns.items()]
    if columns:
        fields = "starts, expires, hours, status (yes is active) or left (yes is a leaver)"
        lines.append(f"If one limits access, pass --column HEADING=FIELD, with {fields}.")
    words = sorted({word for unknown in statuses.values() for word in unknown})
    for heading, unknown in statuses.items():
        lines.append(f"The column {heading!r} has unknown statuses: {named(unknown)[:400]}.")
    if words:
        lines.append("Say what each means, with --status WORD=disabled or --status WORD=active.")
    flags = (f"--ignore-column {shlex.quote(heading)}" for heading in [*columns, *statuses])
    lines.append(f"For what is not about access, pass {' '.join(flags)}")
    return UnclearStaffList("\n  ".join(lines), list(columns), words)


def _name_headings(fields: dict[str, list[str]], table: Mapping[str, list[str]]) -> list[str]:
    """The columns that make up the name, in order. Takes the parts' columns out of `fields`."""
    first, last = fields.pop("first_name", []), fields.pop("last_name", [])
    whole = fields.get("name", [])
    if first and last:  # "Employee name" is often "Last, First", so the parts are safer.
        return whole if [*map(_key, whole)] == ["name"] else first + last
    if first or last:  # Beside "Vorname" or "Surname", "Name" may be just the other part.
        pairs = zip(table[(first + last)[0]], table[whole[0]], strict=True)
        repeated = [part.casefold() in name.casefold() for part, name in pairs if part]
        if repeated and not any(repeated):
            return first + whole + last
    return whole


def _standardize_dates(
    fields: dict[str, list[str]], table: dict[str, list[str]], today: date
) -> None:
    """Rewrite dates as YYYY-MM-DD. One such as 1/2/2031 needs another to settle the order."""
    starts = fields.get("starts", [])
    headings = starts + fields.get("expires", [])
    cells = {_MIDNIGHT.sub("", cell) for heading in headings for cell in set(table[heading])}
    slashed = list(filter(None, map(_SLASHED_DATE.fullmatch, cells)))
    day_first, month_first = (any(int(each[part]) > 12 for each in slashed) for part in (1, 2))

    def standard(cell: str, is_start: bool) -> str:
        if _NO_DATE.fullmatch(cell):
            return ""
        cell = _MIDNIGHT.sub("", cell)
        compact, match = _COMPACT_DATE.fullmatch(cell), _SLASHED_DATE.fullmatch(cell)
        if compact:
            return "-".join(compact.groups())
        if match:
            one, other, year = map(int, match.groups())
            if day_first != month_first or one == other:
                month, day = (other, one) if day_first else (one, other)
                return f"{year}-{month:02}-{day:02}"
            if is_start and year < today.year:
                return ""  # Whichever day it means, it has come.
        return cell

    for heading in headings:
        table[heading] = [standard(cell, heading in starts) for cell in table[heading]]
