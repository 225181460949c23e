"""Verifying, identifying and enrolling, from an upload or from the service's own sensor."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from authcore.decision import Outcome, SourceKind
from authcore.engine import Claim, Enrollment
from authcore.policy.consent import BY_OPERATOR
from authcore.policy.person import normalize_badge, normalize_name
from authcore.policy.roles import Right
from authcore.recognition.looks import kind_of
from authcore.service.discretion import for_verifier, told_outcome
from authcore.service.fields import Text
from authcore.service.forms import UploadField, described, parse_form
from authcore.service.shared import TokenHolder
from authcore.service.uploads import read_upload

routes = APIRouter(prefix="/v1", tags=["decisions"])

Positive = Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)]
Uploads = Annotated[list[UploadField], BeforeValidator(lambda v: v if type(v) is list else [v])]


class SignalFields(BaseModel):
    """Each means what the command line's option of that name does."""

    # Or a misspelt `recording` would start the sensor.
    model_config = ConfigDict(extra="forbid")

    rate: Positive | None = Field(None, description="In Hz, for a file that does not state it.")
    channel: Text | None = Field(None, description="A file's channel: its name, or index from 0.")
    seconds: Positive | None = Field(None, description="Use only this much of the signal.")


class IdentifyForm(SignalFields):
    """Without a `recording`, the service's own sensor measures."""

    recording: UploadField | None = None
    badge: Text | None = None
    pin: Text | None = None


class VerifyForm(IdentifyForm):
    """Without a `recording`, the service's own sensor measures."""

    person: Text


class EnrollForm(SignalFields):
    """Each `recording` gives a template. Without any, the service's own sensor measures."""

    person: Text
    recording: Uploads = Field([], max_length=20)
    add: bool = Field(False, description="Keep their earlier templates.")
    replace: bool = Field(False, description="Drop their earlier templates.")
    override: bool = Field(False, description="With `add`: even if unlike their earlier days.")
    consent: Text = Field(BY_OPERATOR, description="How they agreed.")


class DecisionAnswer(BaseModel):
    """The fields of `verify --json`. Only an `outcome` of `accept` is a yes."""

    model_config = ConfigDict(extra="allow")

    outcome: Outcome
    code: str
    person: str | None
    reason: str
    score: float | None
    threshold: float | None
    seconds: float | None
    source: SourceKind | None
    retry_after_s: int | None
    opened: bool
    door: str
    time: str
    warnings: list[str]


@routes.post("/verify", response_model=DecisionAnswer, openapi_extra=described(VerifyForm))
async def verify(request: Request) -> JSONResponse:
    """Decide whether this is `person`. Every decision is a 200, so read its `outcome`."""
    return JSONResponse(await _with_form(request, "decide", VerifyForm, _decide))


@routes.post("/identify", response_model=DecisionAnswer, openapi_extra=described(IdentifyForm))
async def identify(request: Request) -> JSONResponse:
    """Decide who this is. A `reject` means nobody."""
    return JSONResponse(await _with_form(request, "decide", IdentifyForm, _decide))


@routes.post("/enroll", openapi_extra=described(EnrollForm))
async def enroll(request: Request) -> Enrollment:
    """Enrol `person`. Sending this confirms that they have agreed."""
    return await _with_form(request, "people", EnrollForm, _enroll)


F = TypeVar("F", bound=IdentifyForm | EnrollForm)
T = TypeVar("T")


async def _with_form(
    request: Request, right: Right, model: type[F], work: Callable[[TokenHolder, F], T]
) -> T:
    """An upload is parsed and decided in one go. A wait for the sensor moves to other threads."""
    caller: TokenHolder = request.state.holder
    caller.engine.require(right)
    service, body = caller.service, await request.body()

    def from_upload() -> tuple[F, T | None]:
        form = parse_form(model, request.headers.get("content-type", ""), body)
        return form, work(caller, form) if form.recording else None

    form, done = await service.uploads.run(caller.name, from_upload)
    return done or await service.devices.run(caller.name, lambda: work(caller, form))


def _enroll(caller: TokenHolder, form: EnrollForm) -> Enrollment:
    signals = [read_upload(caller.engine, each, form.rate, form.channel) for each in form.recording]
    return caller.engine.enroll(
        form.person,
        *signals,
        sensor=None if signals else caller.service.capture,
        **form.model_dump(include={"add", "replace", "override", "seconds", "consent"}),
    )


def _decide(caller: TokenHolder, form: IdentifyForm) -> dict[str, Any]:
    service, engine, discreet = caller.service, caller.engine, caller.role == "verifier"
    name = normalize_name(form.person) if isinstance(form, VerifyForm) else None
    badge = None if form.badge is None else normalize_badge(form.badge)
    claim = Claim(name, badge, form.pin, discreet=discreet)
    source: SourceKind = "file"
    if form.recording:
        probe = read_upload(engine, form.recording, form.rate, form.channel)
        decision = engine.decide(claim, probe, seconds=form.seconds, place=None)
        warnings = probe.warnings
    else:
        with service.capture() as capture:
            held = contextlib.nullcontext(capture)
            decision = engine.decide(claim, sensor=lambda: held, seconds=form.seconds)
            source, warnings = kind_of(capture), capture.warnings
    service.metrics.decisions.labels("api", told_outcome(decision)).inc()
    return for_verifier(decision, name, source, warnings) if discreet else decision.to_json()
