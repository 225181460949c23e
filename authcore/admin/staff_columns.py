"""What each column of a staff list holds, from the headings and words that HR systems write."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping

from authcore.admin.findings import named
from authcore.errors import InputError, UnclearStaffList
from authcore.policy.details import STAFF_FIELDS
from authcore.policy.person import folded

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
_REPEATABLE = ("starts", "expires", "status", "left")
"""Several columns may give these, and the strictest holds."""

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
COMPACT_DATE = re.compile(r"((?:19|20|99)\d\d)(0[1-9]|1[0-2])([0-3]\d)")


def heading_key(heading: str) -> str:
    """A heading or a status word as it is compared."""
    return " ".join(folded(heading).split())


def _field_of(heading: str) -> tuple[str, int]:
    """The field that a heading names, or "", and a rank. The lower rank is the surer one."""
    squeezed = re.sub(r"\(.*\)|\[.*\]|[^\w#]|_", "", folded(heading))
    for rank, (field, pattern) in enumerate(_HEADINGS):
        if re.fullmatch(pattern, squeezed):
            return field, rank
    fields = {_KEYWORDS[word] for word in re.split(r"[\W_]+", heading) if word in _KEYWORDS}
    return (fields.pop() if len(fields) == 1 else ""), len(_HEADINGS)


def _has_left(status: str) -> bool | None:
    """Whether this status, as `heading_key` gives it, is a leaver's. None if it is unknown."""
    if status in NO or _LEFT.fullmatch(status):
        return True
    if not status or status in YES or _ACTIVE.fullmatch(status) or _KIND_OF_WORK.fullmatch(status):
        return False
    return None


def limit_in(heading: str, cells: Collection[str]) -> str | None:
    """What a column holds, in words, if it could end or limit someone's access."""
    values = {heading_key(cell) for cell in set(cells)}
    filled = values - {"", "-", "n/a", "null"}
    if not filled:
        return None
    if any(map(_DATE.fullmatch, filled)) or all(map(COMPACT_DATE.fullmatch, filled)):
        return "dates"
    if _DATE_HEADING.search(heading) and any(value[0].isdigit() for value in filled):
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


class ColumnChoice:
    """What the operator said of a list's columns and status words, and what follows for the rest.

    The arguments are those of `StaffAdmin.import_file`.
    """

    def __init__(
        self, columns: Mapping[str, str], ignored: Collection[str], statuses: Mapping[str, str]
    ) -> None:
        self._given = {heading_key(heading): "" for heading in ignored}
        for heading, typed in columns.items():
            field = _field_of(typed.casefold())[0]
            if not field:
                raise InputError(
                    f"{typed!r} is not a field; choose from {', '.join(STAFF_FIELDS)}."
                )
            self._given.setdefault(heading_key(heading), "groups" if field == "group" else field)
        meanings = {heading_key(word): _has_left(heading_key(to)) for word, to in statuses.items()}
        if None in meanings.values() or not all(map(str.strip, statuses.values())):
            raise InputError("A status word means either active or disabled; say which.")
        self._statuses = meanings

    def has_left(self, field: str, cell: str) -> bool | None:
        """Whether this cell of a `status` or `left` column is a leaver's. None if it is unknown."""
        word = heading_key(cell)
        if field == "left" and word in YES + NO:
            return word in YES
        return self._statuses.get(word, _has_left(word))

    def is_header(self, headings: list[str]) -> bool:
        """Whether a row of these lower-case cells heads a staff list."""
        fields = {self._given.get(heading_key(each), _field_of(each)[0]) for each in headings}
        return "name" in fields or fields >= {"first_name", "last_name"}

    def fields(self, table: Mapping[str, list[str]], *, has_groups: bool) -> dict[str, list[str]]:
        """The headings that give each field, for a `table` of cells by heading.

        Raises:
            UnclearStaffList: A column that was not understood could keep a leaver in.
            InputError: A column that the operator named is missing, or two give the same field.
        """
        missing = self._given.keys() - set(map(heading_key, table))
        if missing:
            raise InputError(f"No column is headed {min(missing)!r}; there are {', '.join(table)}.")
        ranked: dict[str, list[tuple[int, str]]] = {}
        unclear: dict[str, str] = {}
        for heading, cells in table.items():
            field, rank = self._given.get(heading_key(heading)), -1
            if field is None:
                field, rank = _recognized(heading, cells, has_groups)
                holds = None if field else limit_in(heading, cells)
                if holds:
                    unclear[heading] = holds
            if field:
                ranked.setdefault(field, []).append((rank, heading))
        if "name" in self._given.values():
            ranked = {field: found for field, found in ranked.items() if "_name" not in field}
        fields = {field: _best(field, sorted(found)) for field, found in ranked.items()}
        words = {
            heading: sorted(w for w in set(table[heading]) if self.has_left(field, w) is None)
            for field in ("status", "left")
            for heading in fields.get(field, [])
        }
        if unclear or any(words.values()):
            raise _unclear(unclear, words)
        return fields


def _recognized(heading: str, cells: list[str], has_groups: bool) -> tuple[str, int]:
    """`_field_of`, corrected by what the column holds."""
    field, rank = _field_of(heading)
    if field == "group":  # At a site without groups it is HR's own, like a department.
        return ("groups" if has_groups else ""), rank
    if field == "left" and limit_in(heading, cells) == "dates":
        return "expires", rank
    if rank == len(_HEADINGS) and field in ("badge", "doors", "hours"):
        # "Standard hours" counts them, "Badge issued" is a date, and "Door access" is yes or no.
        counts = field == "hours" and all(re.fullmatch(r"[\d.,: ]*h?", cell) for cell in cells)
        if counts or limit_in(heading, cells) not in (None, "hours"):
            return "", rank
    return field, rank


def _best(field: str, ranked: list[tuple[int, str]]) -> list[str]:
    headings = [heading for _, heading in ranked]
    if field in _REPEATABLE:
        return headings
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        raise InputError(
            f"The columns {headings[0]} and {headings[1]} both give the "
            f"{field.replace('_id', ' ID')}; pass --ignore-column with one of them."
        )
    return headings[:1]


def _unclear(columns: dict[str, str], statuses: dict[str, list[str]]) -> UnclearStaffList:
    lines = ["Nobody was imported, because this could keep a leaver in:"]
    lines += [f"The unknown column {each!r} holds {holds}." for each, holds in columns.items()]
    if columns:
        ignoring = " ".join(f"--ignore-column {shlex.quote(each)}" for each in columns)
        lines.append(
            "For one that limits access, pass --column HEADING=FIELD. FIELD is starts, expires, "
            f"hours, status (yes is active) or left (yes is a leaver). If none does: {ignoring}"
        )
    for heading, words in statuses.items():
        if words:
            example, quoted = shlex.quote(f"{words[0][:40]}=disabled"), shlex.quote(heading)
            lines.append(
                f"The column {heading!r} has unknown statuses: {named([w[:40] for w in words])}. "
                f"Say what each means, as in --status {example} or =active. "
                f"If it is not about access, pass --ignore-column {quoted}."
            )
    unknown_words = sorted({word for words in statuses.values() for word in words})
    return UnclearStaffList("\n  ".join(lines), list(columns), unknown_words)
