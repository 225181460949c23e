"""Verifying, identifying and enrolling, from an upload or from the service's own sensor."""

from __future__ import annotations

import contextlib
from typing import Annotated, Any

from fastapi import APIRouter, Form, UploadFile
from pydantic import BaseModel, ConfigDict, Field

from authcore.decision import Outcome, SourceKind
from authcore.engine import Claim, Engine, Enrolment
from authcore.recognition.looks import kind_of
from authcore.service.discretion import for_verifier, told_outcome
from authcore.service.fields import Text
from authcore.service.shared import Caller, TokenHolder, needs
from authcore.service.uploads import read_upload
from authcore.site.consent import BY_OPERATOR
from authcore.site.person import normalize_badge, normalize_name

routes = APIRouter(prefix="/v1", tags=["decisions"])

_MULTIPART = Form(media_type="multipart/form-data")
_MOST_RECORDINGS = 20
Positive = Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)]


class SignalFields(BaseModel):
    """Each means what the command line's option of that name does."""

    # Or a misspelt `recording` would start the sensor.
    model_config = ConfigDict(extra="forbid")

    rate: Positive | None = Field(None, description="In Hz, for a file that does not state it.")
    channel: Text | None = Field(None, description="A file's channel: its name, or index from 0.")
    seconds: Positive | None = Field(None, description="Use only this much of the signal.")


class IdentifyForm(SignalFields):
    """Without a `recording`, the service's own sensor measures."""

    recording: UploadFile | None = None
    badge: Text | None = None
    pin: Text | None = None


class VerifyForm(IdentifyForm):
    """Without a `recording`, the service's own sensor measures."""

    person: Text


class EnrollForm(SignalFields):
    """Each `recording` gives a template. Without any, the service's own sensor measures."""

    person: Text
    recording: list[UploadFile] = Field([], max_length=_MOST_RECORDINGS)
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


@routes.post("/verify", response_model=DecisionAnswer, dependencies=needs("decide"))
async def verify(form: Annotated[VerifyForm, _MULTIPART], caller: Caller) -> Any:
    """Decide whether this is `person`. Every decision is a 200, so read its `outcome`."""
    return await _decide(caller, normalize_name(form.person), form)


@routes.post("/identify", response_model=DecisionAnswer, dependencies=needs("decide"))
async def identify(form: Annotated[IdentifyForm, _MULTIPART], caller: Caller) -> Any:
    """Decide who this is. A `reject` means nobody."""
    return await _decide(caller, None, form)


@routes.post("/enroll", dependencies=needs("people"))
async def enroll(form: Annotated[EnrollForm, _MULTIPART], caller: Caller) -> Enrolment:
    """Enrol `person`. Sending this confirms that they have agreed."""
    service = caller.service

    def work(engine: Engine) -> Enrolment:
        signals = [read_upload(engine, each, form.rate, form.channel) for each in form.recording]
        return engine.enroll(
            form.person,
            *signals,
            sensor=None if signals else service.capture,
            **form.model_dump(include={"add", "replace", "override", "seconds", "consent"}),
        )

    return await caller.run(work, service.uploads if form.recording else service.devices)


async def _decide(caller: TokenHolder, name: str | None, form: IdentifyForm) -> dict[str, Any]:
    service, discreet = caller.service, caller.role == "verifier"
    badge = None if form.badge is None else normalize_badge(form.badge)
    claim = Claim(name, badge, form.pin, discreet=discreet)

    def work(engine: Engine) -> dict[str, Any]:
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

    return await caller.run(work, service.uploads if form.recording else service.devices)
