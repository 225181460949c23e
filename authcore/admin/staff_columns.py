"""Which column of a staff list holds what, by the headings that HR systems write."""

from __future__ import annotations

import re
from collections.abc import Iterable

from authcore.errors import InputError

_NUMBER = "(id|no|nr|num|number|code|#)"
_STAFF = "(employee|emp|empl|staff|personnel|worker|payroll|associate|person)"
_WHOSE = f"({_STAFF}|legal)?"
# Whole headings, without their spaces and signs. Of two for one field, the earlier here is taken.
_HEADINGS = (
    ("name", "name"),
    ("name", f"{_WHOSE}(full)?name|displayname"),
    ("first", f"{_WHOSE}((first|given|fore)names?|first)"),
    ("last", f"{_WHOSE}((last|family|sur)name|last)"),
    ("employee_id", f"{_STAFF}{_NUMBER}|eid"),
    ("employee_id", "id|idno|idnumber"),
    ("groups", "(access)?groups|accessgroup"),
    ("group", "group"),
    ("starts", "starts?(date|on)?|validfrom|firstday"),
    ("starts", "hired(on)?|hiredate|dateofhire|joiningdate|dateofjoining"),
    ("expires", "valid(until|to)|lastday|(contract)?end(date)?|(termination|leaving|exit)date"),
    ("disabled", "disabled"),
    ("status", f"({_STAFF}|employment)?status|active|isactive"),
)
# Any heading with one of these words, such as "Badge no." or "Weekly hours".
_WORDS = {
    "badge": "badge",
    "badges": "badge",
    "hours": "hours",
    "doors": "doors",
    "door": "doors",
    "expires": "expires",
    "expiry": "expires",
}
_CARD = re.compile(f"(badge|card){_NUMBER}")


def is_header(headings: list[str]) -> bool:
    """Whether a row of these lower-case cells heads a staff list."""
    fields = {found[0] for heading in headings if (found := _field_of(heading))}
    return "name" in fields or fields >= {"first", "last"}


def columns_of(headings: Iterable[str], *, has_groups: bool) -> dict[str, str]:
    """The heading for each field. The name is in `name`, or else in `first` and `last`.

    At a site without groups, "Group" is taken to be HR's own, as a department is.
    """
    best: dict[str, tuple[int, str]] = {}
    for heading in headings:
        field, rank = _field_of(heading) or ("", 0)
        if field == "group":
            field = "groups" if has_groups else ""
        if field in best and best[field][0] == rank:
            raise InputError(
                f"The columns {best[field][1]} and {heading} both give the "
                f"{field.replace('_id', ' ID')}; rename or delete one."
            )
        if field:
            best[field] = min(best.get(field, (rank, heading)), (rank, heading))
    columns = {field: heading for field, (_, heading) in best.items()}
    # "Employee name" is often "Last, First", so the two parts are safer where there are both.
    apart = columns.keys() >= {"first", "last"} and columns.get("name") != "name"
    for unused in ("name",) if apart else ("first", "last"):
        columns.pop(unused, None)
    return columns


def _field_of(heading: str) -> tuple[str, int] | None:
    worded = {_WORDS[word] for word in re.split(r"[\W_]+", heading) if word in _WORDS}
    if worded:
        return (worded.pop(), -1) if len(worded) == 1 else None
    squeezed = re.sub(r"\(.*\)|[^\w#]|_", "", heading)
    if _CARD.fullmatch(squeezed):
        return "badge", 0
    matches = (
        (field, rank)
        for rank, (field, form) in enumerate(_HEADINGS)
        if re.fullmatch(form, squeezed)
    )
    return next(matches, None)
