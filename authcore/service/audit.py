"""The audit, a page at a time or as it is written."""

import asyncio
import json
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from authcore.policy.audit_filter import OUTCOMES, AuditFilter
from authcore.service.problems import later, problem_of
from authcore.service.shared import Caller, TokenHolder, needs

routes = APIRouter(prefix="/v1", tags=["audit"], dependencies=needs("read"))

_POLL_S = 0.25
_POLLS_PER_KEEPALIVE = 60
_STREAMED_AT_ONCE = 200


class AuditQuery(BaseModel):
    """Which entries to take, as for `audit list`."""

    # Or a misspelt filter would quietly give everything.
    model_config = ConfigDict(extra="forbid")

    after: str = Field("", description="A cursor: a page's `next`, or an event's id.")
    person: str = ""
    door: str = ""
    outcome: str = Field("", pattern=f"^({'|'.join(OUTCOMES)})?$")
    since: str = Field("", description="A date or an ISO time.")
    until: str = Field("", description="A date or an ISO time, which is included.")

    @property
    def wanted(self) -> AuditFilter:
        """As the engine takes it."""
        return AuditFilter(**self.model_dump(exclude={"after", "limit"}))


class PageQuery(AuditQuery):
    """The same, and how many."""

    limit: int = Field(100, ge=1, le=1000)


class PageAnswer(BaseModel):
    """Pass `next` as `after`. Once `more` is false, it gives what has been written since."""

    entries: list[dict[str, Any]] = Field(description="As in `audit list --json`.")
    next: str
    more: bool


@routes.get("/audit")
async def page_audit(query: Annotated[PageQuery, Query()], caller: Caller) -> PageAnswer:
    """Entries, oldest first. None is skipped or repeated, however many devices write."""
    page = await caller.run(
        lambda engine: engine.audit.page(query.wanted, query.after, query.limit)
    )
    return PageAnswer(entries=[entry for entry, _ in page.entries], next=page.next, more=page.more)


class EventStream(StreamingResponse):
    """Server-sent events."""

    media_type = "text/event-stream"


@routes.get("/events", response_class=EventStream)
async def stream_events(
    query: Annotated[AuditQuery, Query()],
    caller: Caller,
    last_event_id: Annotated[str, Header()] = "",
) -> EventStream:
    """Each audit entry as it is written: from now on, or from a cursor or a date."""
    service, cursor = caller.service, last_event_id or query.after
    if not (cursor or query.since):
        cursor = await caller.run(lambda engine: engine.audit.end())
    # A bad cursor or filter is refused now, while the status can still say so.
    await caller.run(lambda engine: engine.audit.page(query.wanted, cursor, 1))
    if service.streams[caller.name] >= service.limits.streams:
        raise later(429, "too_many", f"A token may have {service.limits.streams} streams open.")
    return EventStream(_events(caller, query.wanted, cursor))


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
