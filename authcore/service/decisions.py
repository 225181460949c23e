"""The routes that take a heartbeat: verifying, identifying, enrolling, and log-in for PAM."""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Request, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from authcore.decision import Decision, Outcome, SourceKind
from authcore.engine import Claim, Enrollment, Prompts
from authcore.errors import SensorError
from authcore.policy.person import BY_OPERATOR, normalize_badge, normalize_name
from authcore.recognition.looks import kind_of
from authcore.sensing.touch import TouchSource, touch_profile
from authcore.service.problems import HttpProblem, log, problem_of
from authcore.service.shared import Decider, Enroller, Service, Text, TokenHolder

routes = APIRouter(tags=["decisions"])

_MULTIPART = "multipart/form-data"
_MOST_FIELDS = 20
_ROOT = 0
_LIFT_AFTER_S = 2.0
# A discreet attempt gives each of these either for any name, or only after a match.
_HARMLESS = frozenset({
    "unusable", "locked", "rate_limited", "pin_needed", "badge_needed", "no_site_file",
    "disabled", "expired", "wrong_door", "outside_hours", "clock", "replayed", "not_started",
    "no_group", "holiday", "lockdown", "offline", "signal_refused",
})  # fmt: skip
Positive = Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)]
Uploads = Annotated[list[UploadFile], BeforeValidator(lambda v: v if type(v) is list else [v])]


class SignalFields(BaseModel, extra="forbid"):
    """Other fields are refused, or a misspelt `recording` would start the sensor."""

    rate: Positive | None = Field(None, description="In Hz, for a file that does not state it.")
    channel: Text | None = Field(None, description="Names, or indices from 0, as in I,II.")
    seconds: Positive | None = Field(None, description="Use only this much of the signal.")


class IdentifyForm(SignalFields):
    """Without a `recording`, the service's own sensor measures."""

    recording: UploadFile | None = None
    badge: Text | None = None
    pin: Text | None = None


class VerifyForm(IdentifyForm):
    person: Text


class EnrollForm(SignalFields):
    """Each `recording` gives a template. Without any, the service's own sensor measures."""

    person: Text
    recording: Uploads = Field([], max_length=20)
    add: bool = Field(False, description="Keep their earlier templates.")
    replace: bool = Field(False, description="Drop their earlier templates.")
    override: bool = Field(False, description="With `add`: even if unlike their earlier days.")
    consent: Text = Field(BY_OPERATOR, description="How they agreed.")


class DecisionAnswer(BaseModel, extra="allow"):
    """The fields of `verify --json`. Only an `outcome` of `accept` is a yes."""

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


@routes.post("/v1/verify", response_model=DecisionAnswer, openapi_extra=_described(VerifyForm))
async def verify(request: Request, caller: Decider) -> Any:
    """Decide whether this is `person`. Every decision is a 200, so read its `outcome`."""
    return JSONResponse(await _with_form(request, caller, VerifyForm, _decide))


@routes.post("/v1/identify", response_model=DecisionAnswer, openapi_extra=_described(IdentifyForm))
async def identify(request: Request, caller: Decider) -> Any:
    """Decide who this is. A `reject` means nobody."""
    return JSONResponse(await _with_form(request, caller, IdentifyForm, _decide))


@routes.post("/v1/enroll", openapi_extra=_described(EnrollForm))
async def enroll(request: Request, caller: Enroller) -> Enrollment:
    """Enrol `person`. Sending this confirms that they have agreed."""
    return await _with_form(request, caller, EnrollForm, _enroll)


async def _with_form(
    request: Request, caller: TokenHolder, model: type[F], work: Callable[[TokenHolder, F], T]
) -> T:
    """Check the form, and do the work on the threads for uploads or for the sensor."""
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
    sensor = None if signals else caller.service.capture
    how = form.model_dump(include={"add", "replace", "override", "seconds", "consent"})
    return caller.engine.enroll(form.person, *signals, sensor=sensor, **how)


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
    service.decision_counts.labels("api", _told_outcome(decision)).inc()
    if not discreet:
        return decision.to_json()
    # A verifier learns no score, and of `source` and `warnings` only what it gave itself.
    told = {**decision.to_json(), "score": None, "threshold": None, "warnings": list(warnings)}
    if not decision.accepted:  # A clear miss ends sooner, so even the seconds tell of the score.
        told |= {"person": name, "seconds": None, "source": source}
    if _told_outcome(decision) == "reject":
        told.update(outcome="reject", code="no_match", reason="no match", retry_after_s=None)
    return told


def _told_outcome(decision: Decision) -> str:
    """What a verifier is told, and the metrics count. A refusal that could leak is a reject."""
    return decision.outcome if decision.accepted or decision.code in _HARMLESS else "reject"


@routes.post("/login", include_in_schema=False)
def login(account: Annotated[str, Query(max_length=256)], request: Request) -> StreamingResponse:
    """Root may ask for any account, as `sudo` and `login` do, and anyone else for their own.

    The answer is lines of text: `say WORDS` for the user, and at the end `accept` or `deny`.
    """
    service: Service = request.app.state.service
    uid = request.state.uid
    if uid is None:
        raise HttpProblem(403, "forbidden", "Log-in is asked for over a Unix socket, on Linux.")
    if uid != _ROOT and uid != _uid_of(account):
        log.warning("User %d asked to log in to another's account.", uid)
        raise HttpProblem(403, "forbidden", "Only root may ask for another's account.")
    person = service.engine.logins.person_of(account)
    if person is None:
        raise HttpProblem(404, "not_found", "Nobody logs in to that account by heartbeat.")
    return StreamingResponse(_dialogue(service, uid, account, person), media_type="text/plain")


def _uid_of(account: str) -> int | None:
    import pwd

    try:
        return pwd.getpwnam(account).pw_uid
    except (KeyError, ValueError):
        return None


async def _dialogue(service: Service, uid: int, account: str, person: str) -> AsyncIterator[str]:
    loop, lines, left = asyncio.get_running_loop(), asyncio.Queue[str](), threading.Event()

    def say(words: str) -> None:
        loop.call_soon_threadsafe(lines.put_nowait, f"say {words}")

    def work() -> bool:
        engine = service.engine.acting_as(f"uid {uid}", "verifier", via="pam")
        prompts = Prompts(touch=lambda: _fresh_touch(service, say, left))
        decision = engine.attempt(Claim(person, login=True), prompts)
        service.decision_counts.labels("pam", _told_outcome(decision)).inc()
        if not decision.accepted:
            say(_in_words(decision))
        # Measuring takes time, in which an admin may have taken the account away.
        return decision.accepted and service.engine.logins.person_of(account) == decision.person

    async def conclude() -> None:
        verdict = "deny"
        try:
            verdict = "accept" if await service.devices.run(uid, work) else "deny"
        except _Untouched:
            lines.put_nowait("say No fresh touch was felt.")
        except Exception as error:
            problem_of(error)  # That logs it.
            lines.put_nowait("say Log-in by heartbeat is not available now.")
        lines.put_nowait(verdict)

    concluding = asyncio.create_task(conclude())
    try:
        while not (concluding.done() and lines.empty()):
            yield f"{await lines.get()}\n"
    finally:
        left.set()


class _Untouched(Exception):
    """Nobody touched the sensor in time, which counts against no one."""


@contextlib.contextmanager
def _fresh_touch(
    service: Service, say: Callable[[str], None], left: threading.Event
) -> Iterator[TouchSource]:
    kind = service.sensor and service.sensor.capture()
    if not kind or not kind.live or kind.worn:
        raise SensorError("Log-in needs a live sensor that is not worn; see [sensor].")
    with service.capture() as capture:
        presence = TouchSource(capture, touch_profile(service.engine.profile.modality), left)
        within_s = service.limits.touch_s
        free = presence.wait_until_free(_LIFT_AFTER_S)
        if not free:
            say("Let go of the sensor first.")
            free = presence.wait_until_free(within_s - presence.watched_s)
        if free:
            say("Touch the sensor, and hold still.")
        if not (free and presence.wait_for_touch(within_s - presence.watched_s)):
            raise _Untouched
        yield presence


def _in_words(decision: Decision) -> str:
    if decision.outcome == "retry":
        return "No clear reading."
    if decision.retry_after_s:
        return f"Too many tries by heartbeat; wait {decision.retry_after_s} s."
    return "Not recognised." if decision.outcome == "reject" else "Log-in by heartbeat is refused."
