"""Groups and holidays."""

from __future__ import annotations

from datetime import date
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from authcore.engine import Engine
from authcore.errors import NotFound
from authcore.policy.groups import is_among
from authcore.policy.person import normalize_name
from authcore.service.fields import InPath, JsonBody, ListedName, Text
from authcore.service.shared import Caller, needs

routes = APIRouter(prefix="/v1", tags=["groups"])

_READS, _RULES, _PEOPLE = needs("read", "people"), needs("rules"), needs("people")


class GroupAnswer(BaseModel):
    """The fields of `groups list --json`."""

    name: str
    doors: list[str]
    hours: str | None
    on_holidays: bool
    members: list[str]


class GroupRules(JsonBody):
    """No `doors`, or null `hours`, set no limit. A field that is left out is not changed."""

    doors: list[ListedName] = Field([])
    hours: Text | None = None
    on_holidays: bool = False

    def as_typed(self) -> dict[str, Any]:
        """The fields that were sent, as an operator would type them."""
        typed = {**self.model_dump(), "doors": ",".join(self.doors), "hours": self.hours or ""}
        return {field: typed[field] for field in self.model_fields_set}


class NewGroup(GroupRules):
    """A group, with nobody in it."""

    name: Text


class PeopleNames(JsonBody):
    """People's names."""

    people: list[Text]


class HolidayAnswer(BaseModel):
    """The fields of `holidays list --json`."""

    first: date
    last: date
    name: str
    yearly: bool


class NewHoliday(JsonBody):
    """The day `first`, or the days from it to `last`."""

    first: Text
    last: Text = ""
    name: Text = ""
    yearly: bool = False


def _existing(engine: Engine, name: str) -> str:
    if not is_among(normalize_name(name), engine.groups.names()):
        raise NotFound(f"No group is called {name}; /v1/groups lists them.")
    return name


@routes.get("/groups", response_model=list[GroupAnswer], dependencies=_READS)
async def list_groups(caller: Caller) -> Any:
    """Every group, with its members."""
    return await caller.run(lambda engine: [each.to_json() for each in engine.groups.all()])


@routes.post("/groups", status_code=201, response_model=GroupAnswer, dependencies=_RULES)
async def add_group(group: NewGroup, caller: Caller) -> Any:
    """Make a group."""
    return await caller.run(lambda engine: engine.groups.add(**group.as_typed()).to_json())


@routes.post("/groups/{name}/join", response_model=GroupAnswer, dependencies=_PEOPLE)
async def join_group(name: InPath, members: PeopleNames, caller: Caller) -> Any:
    """Put people in it. From then on, only their groups let them in."""
    found = await caller.run(lambda e: e.groups.join(_existing(e, name), members.people))
    return found.to_json()


@routes.post("/groups/{name}/leave", response_model=GroupAnswer, dependencies=_PEOPLE)
async def leave_group(name: InPath, members: PeopleNames, caller: Caller) -> Any:
    """Take people out of it. Whoever is then in none has no access."""
    found = await caller.run(lambda e: e.groups.leave(_existing(e, name), members.people))
    return found.to_json()


@routes.get("/groups/{name}", response_model=GroupAnswer, dependencies=_READS)
async def show_group(name: InPath, caller: Caller) -> Any:
    """One group."""
    return await caller.run(lambda engine: engine.groups.get(_existing(engine, name)).to_json())


@routes.patch("/groups/{name}", response_model=GroupAnswer, dependencies=_RULES)
async def change_group(name: InPath, rules: GroupRules, caller: Caller) -> Any:
    """Change its doors or hours."""
    found = await caller.run(lambda e: e.groups.set(_existing(e, name), **rules.as_typed()))
    return found.to_json()


@routes.delete("/groups/{name}", status_code=204, dependencies=_RULES)
async def remove_group(name: InPath, caller: Caller, force: bool = False) -> None:
    """Delete it. That takes `force` if it has members, who lose what it gave them."""
    await caller.run(lambda engine: engine.groups.remove(_existing(engine, name), force=force))


@routes.get("/holidays", response_model=list[HolidayAnswer], dependencies=_READS)
async def list_holidays(caller: Caller) -> Any:
    """The days on which groups let nobody in."""
    return await caller.run(lambda engine: [each.to_json() for each in engine.holidays.all()])


@routes.post("/holidays", status_code=201, response_model=HolidayAnswer, dependencies=_RULES)
async def add_holiday(new: NewHoliday, caller: Caller) -> Any:
    """Close a day, or several."""
    found = await caller.run(
        lambda e: e.holidays.add(new.first, until=new.last, name=new.name, yearly=new.yearly)
    )
    return found.to_json()


@routes.delete("/holidays/{first}", status_code=204, dependencies=_RULES)
async def remove_holiday(first: InPath, caller: Caller) -> None:
    """Delete the holiday that begins on that day."""
    await caller.run(lambda engine: engine.holidays.remove(first))
