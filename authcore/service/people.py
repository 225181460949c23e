"""Looking after people."""

from __future__ import annotations

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from authcore.engine import Engine
from authcore.policy.groups import NO_GROUP
from authcore.service.fields import InPath, JsonBody, ListedName, Text
from authcore.service.shared import Caller, needs

routes = APIRouter(prefix="/v1/people", tags=["people"])

_READS, _CHANGES = needs("read", "people"), needs("people")


class PersonAnswer(BaseModel):
    """The fields of `people list --json`, and for one person those of `people show --json`."""

    model_config = ConfigDict(extra="allow")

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


class PersonDetails(JsonBody):
    """As for `people set`. A field that is left out stays as it is, and null clears one."""

    employee_id: Text | None = None
    badge: Text | None = None
    pin: Text | None = None
    groups: list[ListedName] | None = Field(None, description="An empty list gives no access.")
    doors: list[ListedName] | None = Field(None, description="An empty list sets no limit.")
    hours: Text | None = None
    starts: Text | None = None
    expires: Text | None = None

    def as_typed(self) -> dict[str, Any]:
        """The fields that were sent, as an operator would type them."""
        typed = {
            field: "" if value is None else ",".join(value) if isinstance(value, list) else value
            for field, value in self.model_dump(exclude_unset=True).items()
        }
        return {**typed, "groups": NO_GROUP} if self.groups == [] else typed


class NewPerson(PersonDetails):
    """Someone who is to await enrolment."""

    name: Text


class PersonChanges(PersonDetails):
    """As for `people set`. A field that is left out stays as it is, and null clears one."""

    name: Text = ""
    disabled: bool = False


class InvitationAnswer(BaseModel):
    """They type `code` at a kiosk, once, within `valid_s`."""

    code: str
    valid_s: int


@routes.get("", response_model=list[PersonAnswer], dependencies=_READS)
async def list_people(caller: Caller) -> Any:
    """Everyone, by name."""

    def work(engine: Engine) -> list[dict[str, Any]]:
        return [each.to_json(engine.zone) for each in engine.roster.everyone()]

    return await caller.run(work)


@routes.post("", status_code=201, response_model=PersonAnswer, dependencies=_CHANGES)
async def add_person(new: NewPerson, caller: Caller) -> Any:
    """Add someone, to await enrolment."""
    details = new.as_typed()
    found = await caller.run(lambda engine: engine.roster.add(details.pop("name"), **details))
    return found.to_json(caller.engine.zone)


@routes.post("/{name}/unlock", response_model=PersonAnswer, dependencies=_CHANGES)
async def unlock_person(name: InPath, caller: Caller) -> Any:
    """Clear their failures, and so any lock."""
    found = await caller.run(lambda engine: engine.roster.unlock(name))
    return found.to_json(caller.engine.zone)


@routes.post("/{name}/invite", dependencies=_CHANGES)
async def invite_person(
    name: InPath,
    caller: Caller,
    add: Annotated[bool, Query(description="Keep their earlier templates.")] = False,
    replace: Annotated[bool, Query(description="Drop their earlier templates.")] = False,
) -> InvitationAnswer:
    """Make a code with which they enrol at a kiosk."""
    code, valid_s = await caller.run(lambda engine: engine.invite(name, add=add, replace=replace))
    return InvitationAnswer(code=code, valid_s=valid_s)


@routes.get("/{name}", response_model=PersonAnswer, dependencies=_READS)
async def show_person(name: InPath, caller: Caller) -> Any:
    """One person."""
    return await caller.run(lambda engine: engine.roster.show(name))


@routes.patch("/{name}", response_model=PersonAnswer, dependencies=_CHANGES)
async def change_person(name: InPath, changes: PersonChanges, caller: Caller) -> Any:
    """Change their details."""
    found = await caller.run(lambda engine: engine.roster.set(name, **changes.as_typed()))
    return found.to_json(caller.engine.zone)


@routes.delete("/{name}", status_code=204, dependencies=_CHANGES)
async def remove_person(name: InPath, caller: Caller) -> None:
    """Delete them, and destroy their key."""
    await caller.run(lambda engine: engine.remove(name))
