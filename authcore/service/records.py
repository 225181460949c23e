"""The routes for people, groups, holidays, doors and the audit."""

import asyncio
import json
from collections.abc import AsyncIterator
from datetime import date
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Header, Query
from fastapi.responses import StreamingResponse
from pydantic import AfterValidator, BaseModel, Field

from authcore.errors import AuthcoreError, InputError, PluginError
from authcore.policy.audit_filter import OUTCOMES, AuditFilter
from authcore.service.problems import HttpProblem, later, problem_of
from authcore.service.shared import Admin, Auditor, Enroller, Reader, Text, TokenHolder

people = APIRouter(prefix="/v1", tags=["people"])
groups = APIRouter(prefix="/v1", tags=["groups"])
doors = APIRouter(prefix="/v1", tags=["doors"])
audit = APIRouter(prefix="/v1", tags=["audit"])

_CODE_S = 15 * 60
_SSE = "text/event-stream"
_POLL_S = 0.25
_POLLS_PER_KEEPALIVE = 60
_STREAMED_AT_ONCE = 200
InPath = Annotated[str, AfterValidator(unquote)]
"""Routes see the path still encoded, so that a name may hold a slash."""
InHeader = Annotated[str, Header()]
ListedName = Annotated[str, Field(max_length=128, pattern=r"^\s*[^,;\s][^,;]*$")]


class Body(BaseModel, extra="forbid", strict=True):
    """A misspelt field is refused, and not ignored."""

    def sent(self) -> dict[str, Any]:
        """The fields that the client gave, with empty text for null."""
        given = self.model_dump(exclude_unset=True)
        return {field: "" if value is None else value for field, value in given.items()}


class Answer(BaseModel, extra="allow"):
    """The fields of the matching command's `--json`."""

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


@people.get("/people", response_model=list[PersonAnswer])
async def list_people(caller: Reader) -> Any:
    return await caller.run(lambda e: [each.to_json(e.zone) for each in e.roster.everyone()])


@people.post("/people", status_code=201, response_model=PersonAnswer)
async def add_person(new: NewPerson, caller: Enroller) -> Any:
    return await caller.run(lambda e: e.roster.add(new.name, **new.sent()).to_json(e.zone))


@people.post("/people/{name}/unlock", response_model=PersonAnswer)
async def unlock_person(name: InPath, caller: Enroller) -> Any:
    """Clear their failures, and so any lock."""
    return await caller.run(lambda e: e.roster.unlock(name).to_json(e.zone))


@people.post("/people/{name}/invite", response_model=InvitationAnswer)
async def invite_person(
    name: InPath, caller: Enroller, add: bool = False, replace: bool = False
) -> Any:
    """Make a code for enrolling at a kiosk. `add` keeps earlier templates; `replace` drops them."""
    mode = {"add": add, "replace": replace}
    made = await caller.run(lambda e: e.invitations.for_name(name, _CODE_S, **mode))
    return {"code": made[0].code, "valid_s": _CODE_S, "warnings": made.warnings}


@people.get("/people/{name}", response_model=PersonAnswer)
async def show_person(name: InPath, caller: Reader) -> Any:
    return await caller.run(lambda e: e.roster.show(name))


@people.patch("/people/{name}", response_model=PersonAnswer)
async def change_person(name: InPath, changes: PersonChanges, caller: Enroller) -> Any:
    return await caller.run(lambda e: e.roster.set(name, **changes.sent()).to_json(e.zone))


@people.delete("/people/{name}", status_code=204)
async def remove_person(name: InPath, caller: Enroller) -> None:
    await caller.run(lambda e: e.remove(name))


class GroupAnswer(Answer):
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
    name: Text


class PeopleNames(Body):
    people: list[Text]


@groups.get("/groups", response_model=list[GroupAnswer])
async def list_groups(caller: Reader) -> Any:
    return await caller.run(lambda e: [each.to_json() for each in e.groups.all()])


@groups.post("/groups", status_code=201, response_model=GroupAnswer)
async def add_group(group: NewGroup, caller: Admin) -> Any:
    return await caller.run(lambda e: e.groups.add(**group.sent()).to_json())


@groups.post("/groups/{name}/join", response_model=GroupAnswer)
async def join_group(name: InPath, members: PeopleNames, caller: Enroller) -> Any:
    """Put people in it. From then on, only their groups let them in."""
    return await caller.run(lambda e: e.groups.join(name, members.people).to_json())


@groups.post("/groups/{name}/leave", response_model=GroupAnswer)
async def leave_group(name: InPath, members: PeopleNames, caller: Enroller) -> Any:
    """Take people out of it. Whoever is then in none has no access."""
    return await caller.run(lambda e: e.groups.leave(name, members.people).to_json())


@groups.get("/groups/{name}", response_model=GroupAnswer)
async def show_group(name: InPath, caller: Reader) -> Any:
    return await caller.run(lambda e: e.groups.get(name).to_json())


@groups.patch("/groups/{name}", response_model=GroupAnswer)
async def change_group(name: InPath, rules: GroupRules, caller: Admin) -> Any:
    return await caller.run(lambda e: e.groups.set(name, **rules.sent()).to_json())


@groups.delete("/groups/{name}", status_code=204)
async def remove_group(name: InPath, caller: Admin, force: bool = False) -> None:
    """Delete it. That takes `force` if it has members, who lose what it gave them."""
    await caller.run(lambda e: e.groups.remove(name, force=force))


class HolidayAnswer(Answer):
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


@groups.get("/holidays", response_model=list[HolidayAnswer])
async def list_holidays(caller: Reader) -> Any:
    """The days on which groups let nobody in."""
    return await caller.run(lambda e: [each.to_json() for each in e.holidays.all()])


@groups.post("/holidays", status_code=201, response_model=HolidayAnswer)
async def add_holiday(new: NewHoliday, caller: Admin) -> Any:
    details = {"until": new.last, **new.model_dump(include={"name", "yearly"})}
    return await caller.run(lambda e: e.holidays.add(new.first, **details).to_json())


@groups.delete("/holidays/{first}", status_code=204)
async def remove_holiday(first: InPath, caller: Admin) -> None:
    await caller.run(lambda e: e.holidays.remove(first))


class DoorAnswer(Answer):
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
        if bool(self.doors) == self.all:
            raise InputError("Say which doors: list them in `doors`, or else set `all`.")
        return self.doors or None


class DoorsToLock(ChosenDoors):
    force: bool = Field(False, description="Even a door that is not known yet.")


@doors.get("/doors", response_model=list[DoorAnswer])
async def list_doors(caller: Reader) -> Any:
    return await caller.run(lambda e: [vars(each) for each in e.doors.all()])


@doors.post("/doors/lockdown", response_model=list[DoorAnswer])
async def lock_down(chosen: DoorsToLock, caller: Admin) -> Any:
    """Let nobody in. It answers with every door: one with `warnings` may not have heard."""
    done = await caller.run(lambda e: e.doors.lock_down(chosen.names(), force=chosen.force))
    warnings = {door: [warning] for door, warning in done.unheard.items()}
    return [one | {"warnings": warnings.get(one["door"], [])} for one in await list_doors(caller)]


@doors.post("/doors/lift", response_model=list[DoorAnswer])
async def lift_lockdown(chosen: ChosenDoors, caller: Admin) -> Any:
    """End a lockdown. It answers with every door."""
    await caller.run(lambda e: e.doors.lift(chosen.names()))
    return await list_doors(caller)


@doors.post("/doors/{name}/release", status_code=204)
async def release_door(name: InPath, caller: Admin, force: bool = False) -> None:
    """Have its kiosk open it once, now. During a lockdown, that takes `force`."""
    try:
        await caller.run(lambda e: e.doors.release(name, force=force), caller.service.devices)
    except AuthcoreError as error:
        if type(error) in (AuthcoreError, PluginError):
            raise HttpProblem(504, "door", str(error)) from None
        raise


class AuditQuery(BaseModel, extra="forbid"):
    """As for `audit list`. A misspelt filter is refused, since it would give everything."""

    after: str = Field("", description="A cursor: a page's `next`, or an event's id.")
    person: str = ""
    door: str = ""
    outcome: str = Field("", pattern=f"^({'|'.join(OUTCOMES)})?$")
    since: str = Field("", description="A date or an ISO time.")
    until: str = Field("", description="A date or an ISO time, which is included.")

    @property
    def wanted(self) -> AuditFilter:
        return AuditFilter(**self.model_dump(exclude={"after", "limit"}))


class PageQuery(AuditQuery):
    limit: int = Field(100, ge=1, le=1000)


class PageAnswer(BaseModel):
    """Pass `next` as `after`. Once `more` is false, it gives what has been written since."""

    entries: list[dict[str, Any]] = Field(description="As in `audit list --json`.")
    next: str
    more: bool


@audit.get("/audit")
async def page_audit(query: Annotated[PageQuery, Query()], caller: Auditor) -> PageAnswer:
    """Entries, oldest first. None is skipped or repeated, however many devices write."""
    page = await caller.run(lambda e: e.audit.page(query.wanted, query.after, query.limit))
    return PageAnswer(entries=[entry for entry, _ in page.entries], next=page.next, more=page.more)


@audit.get("/events", response_class=StreamingResponse, responses={200: {"content": {_SSE: {}}}})
async def stream_events(
    query: Annotated[AuditQuery, Query()], caller: Auditor, last_event_id: InHeader = ""
) -> StreamingResponse:
    """Each audit entry as it is written: from now on, or from a cursor or a date."""
    service, cursor = caller.service, last_event_id or query.after
    if not (cursor or query.since):
        cursor = await caller.run(lambda e: e.audit.end())
    # A bad cursor or filter is refused now, while the status can still say so.
    await caller.run(lambda e: e.audit.page(query.wanted, cursor, 1))
    if service.streams[caller.name] >= service.limits.streams:
        raise later(429, "too_many", f"A token may have {service.limits.streams} streams open.")
    return StreamingResponse(_events(caller, query.wanted, cursor), media_type=_SSE)


async def _events(caller: TokenHolder, wanted: AuditFilter, cursor: str) -> AsyncIterator[str]:
    """It ends with its token. The store is polled, since other devices write there too."""
    service, polls = caller.service, 0
    service.streams[caller.name] += 1
    try:
        while not service.stopping:
            page = await caller.run(lambda e: e.audit.page(wanted, cursor, _STREAMED_AT_ONCE))  # noqa: B023
            for entry, after in page.entries:
                yield f"id: {after}\ndata: {json.dumps(entry)}\n\n"
            if polls % _POLLS_PER_KEEPALIVE == 0:
                yield f"id: {page.next}\n\n"  # No event, but a place to resume from.
            polls, cursor = polls + 1, page.next
            await asyncio.sleep(0 if page.more else _POLL_S)
    except Exception as error:
        problem = problem_of(error)
        if problem.error != "unauthorized":
            yield f"event: error\ndata: {bytes(problem.response().body).decode()}\n\n"
    finally:
        service.streams[caller.name] -= 1
