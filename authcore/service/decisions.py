"""Verifying, identifying and enrolling, from an upload or from the service's own sensor."""

import contextlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Request, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from authcore.decision import Decision, Outcome, SourceKind
from authcore.engine import Claim, Enrollment
from authcore.policy.person import BY_OPERATOR, normalize_badge, normalize_name
from authcore.policy.roles import Right
from authcore.recognition.looks import kind_of
from authcore.service.problems import HttpProblem
from authcore.service.shared import Text, TokenHolder

routes = APIRouter(prefix="/v1", tags=["decisions"])

_MULTIPART = "multipart/form-data"
_MOST_FIELDS = 20
# A discreet attempt gives each of these either for any name, or only after a match.
_HARMLESS = frozenset({
    "unusable", "locked", "rate_limited", "pin_needed", "badge_needed", "no_site_file",
    "disabled", "expired", "wrong_door", "outside_hours", "clock", "replayed", "not_started",
    "no_group", "holiday", "lockdown", "offline", "signal_refused",
})  # fmt: skip
Positive = Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)]
Uploads = Annotated[list[UploadFile], BeforeValidator(lambda v: v if type(v) is list else [v])]


class SignalFields(BaseModel):
    """Each means what the command line's option of that name does."""

    # Or a misspelt `recording` would start the sensor.
    model_config = ConfigDict(extra="forbid")

    rate: Positive | None = Field(None, description="In Hz, for a file that does not state it.")
    channel: Text | None = Field(None, description="Names, or indices from 0, as in I,II.")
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


F = TypeVar("F", IdentifyForm, EnrollForm)
T = TypeVar("T")


def _described(model: type[BaseModel]) -> dict[str, Any]:
    content = {_MULTIPART: {"schema": model.model_json_schema()}}
    return {"requestBody": {"required": True, "content": content}}


@routes.post("/verify", response_model=DecisionAnswer, openapi_extra=_described(VerifyForm))
async def verify(request: Request) -> JSONResponse:
    """Decide whether this is `person`. Every decision is a 200, so read its `outcome`."""
    return JSONResponse(await _with_form(request, "decide", VerifyForm, _decide))


@routes.post("/identify", response_model=DecisionAnswer, openapi_extra=_described(IdentifyForm))
async def identify(request: Request) -> JSONResponse:
    """Decide who this is. A `reject` means nobody."""
    return JSONResponse(await _with_form(request, "decide", IdentifyForm, _decide))


@routes.post("/enroll", openapi_extra=_described(EnrollForm))
async def enroll(request: Request) -> Enrollment:
    """Enrol `person`. Sending this confirms that they have agreed."""
    return await _with_form(request, "people", EnrollForm, _enroll)


async def _with_form(
    request: Request, right: Right, model: type[F], work: Callable[[TokenHolder, F], T]
) -> T:
    """Check the role and the form, and do the work on the threads for uploads or for the sensor."""
    caller: TokenHolder = request.state.holder
    caller.engine.require(right)
    # Starlette takes another kind of body, or a form that was cut short, for a form with fewer
    # fields. Without its recording, that would start the sensor.
    kind, body = request.headers.get("content-type", "").lower(), await request.body()
    is_whole = kind.startswith(_MULTIPART) and body.rstrip().endswith(b"--")
    if body and not is_whole and not kind.startswith("application/x-www-form-urlencoded"):
        raise HttpProblem(400, "malformed", f"The body is not a whole form; send {_MULTIPART}.")
    async with request.form(max_files=_MOST_FIELDS, max_fields=_MOST_FIELDS) as sent:
        lists = {name: sent.getlist(name) for name in sent}
        try:
            form = model.model_validate({k: v if len(v) > 1 else v[0] for k, v in lists.items()})
        except ValidationError as error:
            raise RequestValidationError(error.errors()) from None
        workers = caller.service.uploads if form.recording else caller.service.devices
        return await caller.run(lambda _: work(caller, form), workers)


def _enroll(caller: TokenHolder, form: EnrollForm) -> Enrollment:
    read = caller.service.upload_reader.read
    signals = [read(caller.engine, each, form.rate, form.channel) for each in form.recording]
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
        probe = service.upload_reader.read(engine, form.recording, form.rate, form.channel)
        decision = engine.decide(claim, probe, seconds=form.seconds, place=None)
        warnings = probe.warnings
    else:
        with service.capture() as capture:
            held = contextlib.nullcontext(capture)
            decision = engine.decide(claim, sensor=lambda: held, seconds=form.seconds)
            source, warnings = kind_of(capture), capture.warnings
    service.decision_counts.labels("api", told_outcome(decision)).inc()
    if not discreet:
        return decision.to_json()
    # A verifier learns no score, and of `source` and `warnings` only what it gave itself.
    told = {**decision.to_json(), "score": None, "threshold": None, "warnings": list(warnings)}
    if not decision.accepted:  # A clear miss ends sooner, so even the seconds tell of the score.
        told |= {"person": name, "seconds": None, "source": source}
    if told_outcome(decision) == "reject":
        told |= {
            "outcome": "reject",
            "code": "no_match",
            "reason": "no match",
            "retry_after_s": None,
        }
    return told


def told_outcome(decision: Decision) -> str:
    """What a verifier is told, and the metrics count. A refusal that could leak is a reject."""
    return decision.outcome if decision.accepted or decision.code in _HARMLESS else "reject"
