"""The routes for people, groups, holidays and doors."""

from datetime import date
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from authcore.errors import AuthcoreError, InputError, PluginError
from authcore.service.problems import HttpProblem
from authcore.service.shared import Caller, Text, needs

people = APIRouter(prefix="/v1", tags=["people"])
groups = APIRouter(prefix="/v1", tags=["groups"])
doors = APIRouter(prefix="/v1", tags=["doors"])

_READS, _PEOPLE, _RULES = needs("read", "people"), needs("people"), needs("rules")
InPath = Annotated[str, AfterValidator(unquote)]
"""Routes see the path still encoded, so that a name may hold a slash."""
ListedName = Annotated[str, Field(max_length=128, pattern=r"^\s*[^,;\s][^,;]*$")]


class Body(BaseModel):
    """A misspelt field is refused, and not ignored."""

    model_config = ConfigDict(extra="forbid", strict=True)

    def sent(self) -> dict[str, Any]:
        """The fields that the client gave, with empty text for null."""
        given = self.model_dump(exclude_unset=True)
        return {field: "" if value is None else value for field, value in given.items()}


class Answer(BaseModel):
    """The fields of the matching command's `--json`."""

    model_config = ConfigDict(extra="allow")

    warnings: list[str] = Field([], description="What to check about a change that was made.")


class PersonAnswer(Answer):
    """The fields of `people list --json`, and for one person those of `people show --json`."""

    name: str
    status: str
    templates: dict[str, int]
    badge: str | None
    has_pin: bool
    doors: list[str]
    hours: str | None
    expires: str | None
    failures: int
    locked_until: str | None


class NewPerson(Body):
    """As for `people add`."""

    name: Text
    employee_id: Text | None = None
    badge: Text | None = None
    pin: Text | None = None
    groups: list[ListedName] | None = Field(None, description="An empty list gives no access.")
    doors: list[ListedName] | None = Field(None, description="An empty list sets no limit.")
    hours: Text | None = None
    starts: Text | None = None
    expires: Text | None = None


class PersonChanges(NewPerson):
    """As for `people set`. A field that is left out stays as it is, and null clears one."""

    name: Text = ""
    disabled: bool = False


class InvitationAnswer(Answer):
    """They type `code` at a kiosk, once, within `valid_s`."""

    code: str
    valid_s: int


@people.get("/people", response_model=list[PersonAnswer], dependencies=_READS)
async def list_people(caller: Caller) -> Any:
    """Everyone, by name."""
    return await caller.run(lambda e: [each.to_json(e.zone) for each in e.roster.everyone()])


@people.post("/people", status_code=201, response_model=PersonAnswer, dependencies=_PEOPLE)
async def add_person(new: NewPerson, caller: Caller) -> Any:
    """Add someone, to await enrolment."""
    return await caller.run(lambda e: e.roster.add(new.name, **new.sent()).to_json(e.zone))


@people.post("/people/{name}/unlock", response_model=PersonAnswer, dependencies=_PEOPLE)
async def unlock_person(name: InPath, caller: Caller) -> Any:
    """Clear their failures, and so any lock."""
    return await caller.run(lambda e: e.roster.unlock(name).to_json(e.zone))


@people.post("/people/{name}/invite", response_model=InvitationAnswer, dependencies=_PEOPLE)
async def invite_person(
    name: InPath, caller: Caller, add: bool = False, replace: bool = False
) -> Any:
    """Make a code for enrolling at a kiosk. `add` keeps earlier templates; `replace` drops them."""
    valid_s = 15 * 60
    made = await caller.run(
        lambda e: e.invitations.for_name(name, valid_s, add=add, replace=replace)
    )
    return {"code": made[0].code, "valid_s": valid_s, "warnings": made.warnings}


@people.get("/people/{name}", response_model=PersonAnswer, dependencies=_READS)
async def show_person(name: InPath, caller: Caller) -> Any:
    """One person."""
    return await caller.run(lambda e: e.roster.show(name))


@people.patch("/people/{name}", response_model=PersonAnswer, dependencies=_PEOPLE)
async def change_person(name: InPath, changes: PersonChanges, caller: Caller) -> Any:
    """Change their details."""
    return await caller.run(lambda e: e.roster.set(name, **changes.sent()).to_json(e.zone))


@people.delete("/people/{name}", status_code=204, dependencies=_PEOPLE)
async def remove_person(name: InPath, caller: Caller) -> None:
    """Delete them, and their key."""
    await caller.run(lambda e: e.remove(name))


class GroupAnswer(Answer):
    """The fields of `groups list --json`."""

    name: str
    doors: list[str]
    hours: str | None
    on_holidays: bool
    members: list[str]


class GroupRules(Body):
    """No `doors`, or null `hours`, set no limit. A field that is left out is not changed."""

    doors: list[ListedName] = Field([])
    hours: Text | None = None
    on_holidays: bool = False


class NewGroup(GroupRules):
    """A group with no members."""

    name: Text


class PeopleNames(Body):
    """People's names."""

    people: list[Text]


@groups.get("/groups", response_model=list[GroupAnswer], dependencies=_READS)
async def list_groups(caller: Caller) -> Any:
    """Every group, with its members."""
    return await caller.run(lambda e: [each.to_json() for each in e.groups.all()])


@groups.post("/groups", status_code=201, response_model=GroupAnswer, dependencies=_RULES)
async def add_group(group: NewGroup, caller: Caller) -> Any:
    """Make a group."""
    return await caller.run(lambda e: e.groups.add(**group.sent()).to_json())


@groups.post("/groups/{name}/join", response_model=GroupAnswer, dependencies=_PEOPLE)
async def join_group(name: InPath, members: PeopleNames, caller: Caller) -> Any:
    """Put people in it. From then on, only their groups let them in."""
    return await caller.run(lambda e: e.groups.join(name, members.people).to_json())


@groups.post("/groups/{name}/leave", response_model=GroupAnswer, dependencies=_PEOPLE)
async def leave_group(name: InPath, members: PeopleNames, caller: Caller) -> Any:
    """Take people out of it. Whoever is then in none has no access."""
    return await caller.run(lambda e: e.groups.leave(name, members.people).to_json())


@groups.get("/groups/{name}", response_model=GroupAnswer, dependencies=_READS)
async def show_group(name: InPath, caller: Caller) -> Any:
    """One group."""
    return await caller.run(lambda e: e.groups.get(name).to_json())


@groups.patch("/groups/{name}", response_model=GroupAnswer, dependencies=_RULES)
async def change_group(name: InPath, rules: GroupRules, caller: Caller) -> Any:
    """Change its doors or hours."""
    return await caller.run(lambda e: e.groups.set(name, **rules.sent()).to_json())


@groups.delete("/groups/{name}", status_code=204, dependencies=_RULES)
async def remove_group(name: InPath, caller: Caller, force: bool = False) -> None:
    """Delete it. That takes `force` if it has members, who lose what it gave them."""
    await caller.run(lambda e: e.groups.remove(name, force=force))


class HolidayAnswer(Answer):
    """The fields of `holidays list --json`."""

    first: date
    last: date
    name: str
    yearly: bool


class NewHoliday(Body):
    """The day `first`, or the days from it to `last`."""

    first: Text
    last: Text = ""
    name: Text = ""
    yearly: bool = False


@groups.get("/holidays", response_model=list[HolidayAnswer], dependencies=_READS)
async def list_holidays(caller: Caller) -> Any:
    """The days on which groups let nobody in."""
    return await caller.run(lambda e: [each.to_json() for each in e.holidays.all()])


@groups.post("/holidays", status_code=201, response_model=HolidayAnswer, dependencies=_RULES)
async def add_holiday(new: NewHoliday, caller: Caller) -> Any:
    """Close a day, or several."""
    details = {"until": new.last, **new.model_dump(include={"name", "yearly"})}
    return await caller.run(lambda e: e.holidays.add(new.first, **details).to_json())


@groups.delete("/holidays/{first}", status_code=204, dependencies=_RULES)
async def remove_holiday(first: InPath, caller: Caller) -> None:
    """Delete the holiday that begins on that day."""
    await caller.run(lambda e: e.holidays.remove(first))


class DoorAnswer(Answer):
    """The fields of `doors list --json`."""

    door: str
    state: str
    locked_down: bool
    version: str | None
    last_seen: str | None
    problem: str | None


class ChosenDoors(Body):
    """Either `doors` or `all`."""

    doors: list[Text] = Field([])
    all: bool = False

    def names(self) -> list[str] | None:
        """None stands for all."""
        if bool(self.doors) == self.all:
            raise InputError("Say which doors: list them in `doors`, or else set `all`.")
        return self.doors or None


class DoorsToLock(ChosenDoors):
    """Either `doors` or `all`."""

    force: bool = Field(False, description="Even a door that is not known yet.")


@doors.get("/doors", response_model=list[DoorAnswer], dependencies=_READS)
async def list_doors(caller: Caller) -> Any:
    """Each door, with its kiosk's state."""
    return await caller.run(lambda e: [vars(each) for each in e.doors.all()])


@doors.post("/doors/lockdown", response_model=list[DoorAnswer], dependencies=_RULES)
async def lock_down(chosen: DoorsToLock, caller: Caller) -> Any:
    """Let nobody in. It answers with every door: one with `warnings` may not have heard."""
    done = await caller.run(lambda e: e.doors.lock_down(chosen.names(), force=chosen.force))
    warnings = {door: [warning] for door, warning in done.unheard.items()}
    return [one | {"warnings": warnings.get(one["door"], [])} for one in await list_doors(caller)]


@doors.post("/doors/lift", response_model=list[DoorAnswer], dependencies=_RULES)
async def lift_lockdown(chosen: ChosenDoors, caller: Caller) -> Any:
    """End a lockdown. It answers with every door."""
    await caller.run(lambda e: e.doors.lift(chosen.names()))
    return await list_doors(caller)


@doors.post("/doors/{name}/release", status_code=204, dependencies=_RULES)
async def release_door(name: InPath, caller: Caller, force: bool = False) -> None:
    """Have its kiosk open it once, now. During a lockdown, that takes `force`."""
    try:
        await caller.run(lambda e: e.doors.release(name, force=force), caller.service.devices)
    except AuthcoreError as error:
        if type(error) in (AuthcoreError, PluginError):
            raise HttpProblem(504, "door", str(error)) from None
        raise
