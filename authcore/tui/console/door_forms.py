"""The dialogs that change doors, groups and holidays. Each gives what to tell the operator."""

from __future__ import annotations

from typing import TYPE_CHECKING

from authcore.errors import InputError
from authcore.policy.groups import Group, Holiday
from authcore.text import counted
from authcore.tui.console.dialogs import Form, FormField
from authcore.tui.console.session import ConsoleSession

if TYPE_CHECKING:
    from authcore.admin.doors import DoorStatus
    from authcore.admin.groups import GroupStatus


def lockdown_form(session: ConsoleSession, door: str | None) -> Form[str]:
    """Lock one door down or, with None, all."""
    doors, named = session.engine.doors, [door] if door else []

    def lock(_: object) -> str:
        return " ".join(
            [f"Locked down: {doors.lock_down(named or None)}.", *doors.out_of_reach(named)]
        )

    text = "Nobody gets in until it is lifted: not the exempt, and not someone who has begun."
    return Form(f"Lock down {door or 'all doors'}?", text, [], "Lock down", lock, danger=True)


def lift_form(session: ConsoleSession, door: str | None) -> Form[str]:
    """End the lockdown at one door or, with None, at all."""

    def lift(_: object) -> str:
        return f"Lifted. Locked down: {session.engine.doors.lift([door] if door else None)}."

    title = f"Lift the lockdown of {door or 'all doors'}?"
    return Form(title, "People get in as usual again.", [], "Lift", lift, danger=True)


def release_form(session: ConsoleSession, status: DoorStatus) -> Form[str]:
    """Open a door once."""

    def release(_: object) -> str:
        return f"Released {session.engine.doors.release(status.door, force=status.locked_down)}."

    despite = ", although it is locked down" * status.locked_down
    text = f"It opens once, now, for whoever stands there{despite}. The audit records it."
    return Form(f"Release {status.door}?", text, [], "Release", release, danger=True)


def group_form(session: ConsoleSession, group: Group | None) -> Form[str]:
    """Change a group or, with None, make one."""
    old, engine = group or Group(""), session.engine
    blanks = [
        FormField("doors", "Doors", ", ".join(old.doors), "all; or main, lab"),
        FormField("hours", "Hours", old.hours, "any time; or Mon-Fri 08:00-18:00"),
        FormField("holidays", "On holidays", "yes" if old.on_holidays else "no", "yes or no"),
    ]

    def save(typed: dict[str, str]) -> str:
        name, open = typed.get("name", old.name), _yes(typed["holidays"], "On holidays")
        saved = (engine.groups.set if group else engine.groups.add)(
            name, doors=typed["doors"], hours=typed["hours"], on_holidays=open
        )
        return " ".join([f"Saved {saved.group.name}.", *engine.doors.doubts(saved.group.doors)])

    if group:
        return Form(
            f"Edit {group.name}", "It applies to every member at once.", blanks, "Save", save
        )
    text = "Its members get in at these doors, during these hours."
    return Form("New group", text, [FormField("name", "Name", needed=True), *blanks], "Add", save)


def members_form(session: ConsoleSession, group: Group, *, join: bool) -> Form[str]:
    """Put people in a group, or take them out."""
    groups = session.engine.groups

    def move(typed: dict[str, str]) -> str:
        if not (names := [name for name in typed["names"].split(";") if name.strip()]):
            raise InputError("There is no name; type one.")
        members = (groups.join if join else groups.leave)(group.name, names).members
        return f"{group.name} now has {counted(len(members), 'member')}."

    blank = FormField("names", "Names", hint="Ada Lovelace; Wei Li")
    if join:
        text = "From then on, only their groups let them in."
        return Form(f"Put people in {group.name}", text, [blank], "Put in", move)
    text = "Whoever is left in no group has no access."
    return Form(f"Take people out of {group.name}", text, [blank], "Take out", move)


def remove_group_form(session: ConsoleSession, status: GroupStatus) -> Form[str]:
    """Delete a group."""
    name, count = status.group.name, len(status.members)

    def remove(_: object) -> str:
        session.engine.groups.remove(name, force=bool(count))
        return f"Removed {name}."

    text = f"It has {counted(count, 'member')}. Whoever is left in no group has no access."
    return Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)


def holiday_form(session: ConsoleSession) -> Form[str]:
    """Add a holiday."""
    holidays = session.engine.holidays

    def add(typed: dict[str, str]) -> str:
        yearly = _yes(typed["yearly"], "Every year")
        added = holidays.add(typed["first"], until=typed["last"], name=typed["name"], yearly=yearly)
        if count := holidays.unaffected():
            return (
                f"Added {added}. It does not stop {counted(count, 'person', 'people')} in no group."
            )
        return f"Added {added}."

    blanks = [
        FormField("first", "First day", hint="YYYY-MM-DD", needed=True),
        FormField("last", "Last day", hint="the same day"),
        FormField("name", "Name", hint="optional"),
        FormField("yearly", "Every year", "no", "yes or no"),
    ]
    text = "Groups let nobody in on these days, unless they are open on holidays."
    return Form("New holiday", text, blanks, "Add", add)


def remove_holiday_form(session: ConsoleSession, holiday: Holiday) -> Form[str]:
    """Delete a holiday."""

    def remove(_: object) -> str:
        return f"Removed {session.engine.holidays.remove(holiday.first.isoformat())}."

    return Form("Remove this holiday?", str(holiday), [], "Remove", remove, danger=True)


def _yes(text: str, label: str) -> bool:
    if (word := text.strip().casefold()) not in ("yes", "y", "no", "n", ""):
        raise InputError(f"{label} takes yes or no; type one of them.")
    return word.startswith("y")
