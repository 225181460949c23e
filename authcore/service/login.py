"""Log-in: what `authcore.pam_client` asks for, over a Unix socket alone.

The answer is lines of text: `say WORDS` for the user, and at the end `accept` or `deny`.
"""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Annotated

from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse

from authcore.decision import Decision
from authcore.engine import Claim, Prompts
from authcore.errors import SensorError
from authcore.sensing.touch import TouchSource, touch_profile
from authcore.service.decisions import told_outcome
from authcore.service.problems import HttpProblem, log, problem_of
from authcore.service.shared import Service

routes = APIRouter(include_in_schema=False)

Say = Callable[[str], None]
_ROOT = 0
_LIFT_AFTER_S = 2.0


@routes.post("/login")
async def login(
    account: Annotated[str, Query(max_length=256)], request: Request
) -> StreamingResponse:
    """Root may ask for any account, as `sudo` and `login` do, and anyone else for their own."""
    service: Service = request.app.state.service
    uid = request.state.uid
    if uid is None:
        raise HttpProblem(403, "forbidden", "Log-in is asked for over a Unix socket, on Linux.")

    if uid != _ROOT and uid != await asyncio.to_thread(_uid_of, account):
        log.warning("User %d asked to log in to another's account.", uid)
        raise HttpProblem(403, "forbidden", "Only root may ask for another's account.")
    person = await asyncio.to_thread(service.engine.logins.person_of, account)
    if person is None:
        raise HttpProblem(404, "not_found", "Nobody logs in to that account by heartbeat.")
    return StreamingResponse(_conversation(service, uid, account, person), media_type="text/plain")


def _uid_of(account: str) -> int | None:
    import pwd

    try:
        return pwd.getpwnam(account).pw_uid
    except (KeyError, ValueError):
        return None


async def _conversation(
    service: Service, uid: int, account: str, person: str
) -> AsyncIterator[str]:
    loop, lines, left = asyncio.get_running_loop(), asyncio.Queue[str](), threading.Event()

    def say(words: str) -> None:
        loop.call_soon_threadsafe(lines.put_nowait, f"say {words}")

    def work() -> bool:
        engine = service.engine.acting_as(f"uid {uid}", "verifier", via="pam")
        prompts = Prompts(touch=lambda: _fresh_touch(service, say, left))
        decision = engine.attempt(Claim(person, login=True), prompts)
        service.decision_counts.labels("pam", told_outcome(decision)).inc()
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
def _fresh_touch(service: Service, say: Say, left: threading.Event) -> Iterator[TouchSource]:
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
