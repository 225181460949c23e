"""The site's doors: their state, the lockdown, and releasing one."""

from __future__ import annotations

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field

from authcore.engine import Engine
from authcore.errors import AuthcoreError, InputError, PluginError
from authcore.service.fields import InPath, JsonBody, Text
from authcore.service.problems import HttpProblem
from authcore.service.shared import Caller, needs

routes = APIRouter(prefix="/v1/doors", tags=["doors"])

_RULES = needs("rules")


class DoorAnswer(BaseModel):
    """The fields of `doors list --json`."""

    model_config = ConfigDict(extra="allow")

    door: str
    state: str
    locked_down: bool
    version: str | None
    last_seen: str | None
    problem: str | None


class ChosenDoors(JsonBody):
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


def _states(engine: Engine) -> list[dict[str, Any]]:
    return [vars(each) for each in engine.doors.all()]


@routes.get("", response_model=list[DoorAnswer], dependencies=needs("read", "people"))
async def list_doors(caller: Caller) -> Any:
    """Each door, with its kiosk's state."""
    return await caller.run(_states)


@routes.post("/lockdown", response_model=list[DoorAnswer], dependencies=_RULES)
async def lock_down(chosen: DoorsToLock, caller: Caller) -> Any:
    """Let nobody in. It answers with every door: a `silent` one may not have heard."""
    await caller.run(lambda engine: engine.doors.lock_down(chosen.names(), force=chosen.force))
    return await caller.run(_states)


@routes.post("/lift", response_model=list[DoorAnswer], dependencies=_RULES)
async def lift_lockdown(chosen: ChosenDoors, caller: Caller) -> Any:
    """End a lockdown. It answers with every door."""
    await caller.run(lambda engine: engine.doors.lift(chosen.names()))
    return await caller.run(_states)


@routes.post("/{name}/release", status_code=204, dependencies=_RULES)
async def release_door(name: InPath, caller: Caller, force: bool = False) -> None:
    """Have its kiosk open it once, now. During a lockdown, that takes `force`."""
    try:
        await caller.run(lambda e: e.doors.release(name, force=force), caller.service.devices)
    except AuthcoreError as error:
        if type(error) in (AuthcoreError, PluginError):
            raise HttpProblem(504, "door", str(error)) from None
        raise
