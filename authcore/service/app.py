"""The application, and what a request passes before a route sees it: token, rate, size and time."""

import asyncio
import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Hashable
from importlib import metadata
from typing import Any, Literal

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartParser
from starlette.middleware.body_limit import MAX_BODY_SIZE_SCOPE_KEY, RequestBodyLimitMiddleware
from starlette.requests import ClientDisconnect
from starlette.routing import Match
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from authcore.errors import AuthcoreError, StoreError
from authcore.registry import DISTRIBUTION
from authcore.service import MB, decisions, records
from authcore.service.problems import ErrorAnswer, HttpProblem, later, problem_of, unauthorized
from authcore.service.shared import Service, TokenHolder

_WITHOUT_TOKEN = ("/health", "/metrics", "/openapi.json", "/login")
_LINGER_S = 2.0
_MOST_BUCKETS = 10_000
_ERROR = {"model": ErrorAnswer, "description": "The request is refused, or cannot be done now."}


class RateLimiter:
    """A token bucket for each client, which holds one second's worth."""

    def __init__(self, per_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._interval, self._clock = 1 / per_s, clock
        self._burst_s = max(1.0, self._interval)
        self._full_at: dict[Hashable, float] = {}

    def wait_s(self, client: Hashable) -> float:
        """0 if the client may go ahead, which is then counted. Otherwise, how long until it may."""
        now = self._clock()
        if len(self._full_at) > _MOST_BUCKETS:
            self._full_at = {key: at for key, at in self._full_at.items() if at > now}
        owed_s = max(self._full_at.get(client, now) - now, 0.0) + self._interval
        if owed_s > self._burst_s + 1e-9:
            return owed_s - self._burst_s
        self._full_at[client] = now + owed_s
        return 0.0


class Admission:
    """A body is read only for a good token, and whole before any thread is spent on it."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service, self._limits = app, service, service.limits
        self._rate = RateLimiter(service.limits.requests_per_s)
        self._bytes_held = Counter[Hashable]()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, service, answered = time.monotonic(), self._service, False

        async def sending(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered, route = True, getattr(scope.get("route"), "name", "none")
                service.request_counts.labels(route, message["status"]).inc()
                service.request_seconds.labels(route).observe(time.monotonic() - began)
                message["headers"] = [*message["headers"], (b"cache-control", b"no-store")]
            await send(message)

        try:
            scope["path"] = scope["raw_path"].decode()
            client = await self._client(scope)
            most = 0 if scope["path"] in _WITHOUT_TOKEN else self._limits.body_bytes
            app = RequestBodyLimitMiddleware(functools.partial(self._call_with_body, client), most)
            await app(scope, receive, sending)
        except ClientDisconnect:
            pass
        except Exception as error:
            problem = problem_of(error)
            if not answered:
                await _refuse(problem, receive, sending)

    async def _client(self, scope: Scope) -> Hashable:
        """Who this counts against: a token, or else an address or a local user."""
        service, peer = self._service, scope["state"]["peer"]
        if scope["path"] in _WITHOUT_TOKEN:
            return self._counted((peer, scope["path"]))
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        token, found = token.strip(), None
        if scheme.lower() == "bearer":
            found = await asyncio.to_thread(service.engine.tokens.find, token)
        if found is None:
            self._counted(peer)
            raise unauthorized()
        engine = service.engine.acting_as(found.name, found.role, via="api")
        scope["state"]["holder"] = TokenHolder(service, engine, found.name, found.role, token)
        return self._counted(found.name)

    def _counted(self, client: Hashable) -> Hashable:
        wait_s = self._rate.wait_s(client)
        if wait_s:
            most = self._limits.requests_per_s
            raise later(429, "too_many", f"The limit is {most:g} requests a second.", wait_s)
        return client

    async def _call_with_body(
        self, client: Hashable, scope: Scope, receive: Receive, send: Send
    ) -> None:
        limits, body = self._limits, bytearray()
        try:
            async with asyncio.timeout(limits.transfer_s):
                async for chunk in Request(scope, receive).stream():
                    body += chunk
                    self._bytes_held[client] += len(chunk)
                    if self._bytes_held[client] > limits.bodies_in_memory * limits.body_bytes:
                        raise later(429, "too_many", "Send fewer large uploads at once.")
            unread: list[Message] = [{"type": "http.request", "body": body}]

            async def replay() -> Message:
                return unread.pop() if unread else await receive()

            await self._app(scope, replay, send)
        except TimeoutError:
            message = f"The request took more than {limits.transfer_s:g} s to arrive."
            raise HttpProblem(408, "too_slow", message) from None
        except HTTPException:  # Starlette's own answer would not be JSON.
            message = f"The limit is {scope[MAX_BODY_SIZE_SCOPE_KEY] / MB:g} MB; send less."
            raise HttpProblem(413, "too_large", message) from None
        finally:
            self._bytes_held -= Counter({client: len(body)})


async def _refuse(problem: HttpProblem, receive: Receive, send: Send) -> None:
    """Answer at once, then drain the body: many clients read nothing until they have sent it."""
    response = problem.response()
    headers = [*response.raw_headers, (b"connection", b"close")]
    await send({"type": "http.response.start", "status": problem.status, "headers": headers})
    await send({"type": "http.response.body", "body": response.body, "more_body": True})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})


def make_app(service: Service) -> ASGIApp:
    """For `HttpServer`, which says who each connection's peer is."""
    app = FastAPI(
        title="authcore",
        summary="Confirms who someone is from their heartbeat.",
        version=metadata.version(DISTRIBUTION),
        responses={"4XX": _ERROR, "5XX": _ERROR},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        docs_url=None,  # These pages load scripts from the internet.
        redoc_url=None,
        # A trace would carry names and PINs out of the process.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.service = service
    MultiPartParser.spool_max_size = 0  # No limit, so that no recording is spooled to a disk.

    @app.get("/health")
    def health() -> dict[Literal["status"], Literal["ok"]]:
        """200 if the store can be read and the profile can decide, and 503 if not."""
        obstacle = service.engine.doctor.obstacle()
        if obstacle:
            raise StoreError(str(obstacle))
        return {"status": "ok"}

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def metrics() -> Response:
        """Counts and times for Prometheus. Nothing in them is personal."""
        return Response(generate_latest(service.metrics), media_type=CONTENT_TYPE_LATEST)

    routers = [decisions.routes, records.people, records.groups, records.doors, records.audit]
    for router in routers:
        app.include_router(router)

    async def answer(request: Request, error: Exception) -> Response:
        response = problem_of(error).response()
        if response.status_code == 405:  # Starlette names the first route's methods alone.
            routes: list[Any] = [route for router in routers for route in router.routes]
            here = (route for route in routes if route.matches(request.scope)[0] != Match.NONE)
            methods = sorted({method for route in here for method in route.methods})
            response.headers["Allow"] = ", ".join(methods) or "GET"
        return response

    for kind in (HttpProblem, AuthcoreError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, answer)
    return Admission(app, service)
