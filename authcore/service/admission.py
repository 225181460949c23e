"""What a request passes before any route sees it: its token, its rate, its size and its time."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Hashable

from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from authcore.service.limits import MB, RateLimiter
from authcore.service.problems import HttpProblem, later, problem_of
from authcore.service.shared import Service, TokenHolder

WITHOUT_TOKEN = ("/health", "/metrics", "/openapi.json", "/login")
_LINGER_S = 2.0


class Admission:
    """A body is read only for a good token, and whole before any thread is spent on it."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service, self._limits = app, service, service.limits
        self._rate = RateLimiter(service.limits.requests_per_s)
        self._held = Counter[Hashable]()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, metrics, answered = time.monotonic(), self._service.metrics, False

        async def sending(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered, route = True, getattr(scope.get("route"), "name", "none")
                metrics.requests.labels(route, message["status"]).inc()
                metrics.seconds.labels(route).observe(time.monotonic() - began)
                message["headers"] = [*message["headers"], (b"cache-control", b"no-store")]
            await send(message)

        try:
            headers, scope["path"] = Headers(scope=scope), scope["raw_path"].decode()
            client = await self._client(scope, headers)
            most = 0 if scope["path"] in WITHOUT_TOKEN else self._limits.body_bytes
            async with self._body(client, headers, receive, most) as unread:

                async def replay() -> Message:
                    return unread.pop() if unread else await receive()

                await self._app(scope, replay, sending)
        except ClientDisconnect:
            pass
        except Exception as error:
            problem = problem_of(error)
            if not answered:
                await _refuse(problem, receive, sending)

    async def _client(self, scope: Scope, headers: Headers) -> Hashable:
        """Who this counts against: a token, or else an address or a local user."""
        service, peer = self._service, scope["state"]["peer"]
        if scope["path"] in WITHOUT_TOKEN:
            return self._counted((peer, scope["path"]))
        scheme, _, token = headers.get("authorization", "").partition(" ")
        token, found = token.strip(), None
        if scheme.lower() == "bearer" and token:
            found = await service.lookups.run(token, lambda: service.engine.tokens.find(token))
        if found is None:
            self._counted(peer)
            raise HttpProblem(
                401,
                "unauthorized",
                "The token is missing, wrong, expired or withdrawn; get one from "
                "`authcore tokens add`, and send it as `Authorization: Bearer TOKEN`.",
                {"WWW-Authenticate": "Bearer"},
            )
        engine = service.engine.acting_as(found.name, found.role, via="api")
        scope["state"]["holder"] = TokenHolder(service, engine, found.name, found.role, token)
        return self._counted(found.name)

    def _counted(self, client: Hashable) -> Hashable:
        if wait_s := self._rate.wait_s(client):
            most = self._limits.requests_per_s
            raise later(429, "too_many", f"The limit is {most:g} requests a second.", wait_s)
        return client

    @contextlib.asynccontextmanager
    async def _body(
        self, client: Hashable, headers: Headers, receive: Receive, most: int
    ) -> AsyncIterator[list[Message]]:
        limits, chunks, size, more = self._limits, [], 0, True
        if int(headers.get("content-length", "0").partition(",")[0]) > most:
            raise _too_large(most)
        try:
            try:
                async with asyncio.timeout(limits.transfer_s):
                    while more:
                        if (message := await receive())["type"] != "http.request":
                            raise ClientDisconnect
                        chunks.append(message["body"])
                        size, more = size + len(chunks[-1]), message["more_body"]
                        self._held[client] += len(chunks[-1])
                        if size > most:
                            raise _too_large(most)
                        if self._held[client] > limits.bodies_in_memory * limits.body_bytes:
                            raise later(429, "too_many", "Send fewer large uploads at once.")
            except TimeoutError:
                message_ = f"The request took more than {limits.transfer_s:g} s to arrive."
                raise HttpProblem(408, "too_slow", message_) from None
            unread: list[Message] = [{"type": "http.request", "body": b"".join(chunks)}]
            chunks.clear()
            yield unread
        finally:
            self._held[client] -= size
            if not self._held[client]:
                del self._held[client]


def _too_large(most: int) -> HttpProblem:
    limit = f"The limit is {most / MB:g} MB; send a shorter recording, or fewer channels."
    return HttpProblem(413, "too_large", limit if most else "This request takes no body.")


async def _refuse(problem: HttpProblem, receive: Receive, send: Send) -> None:
    """Answer at once, but hear the client out: many read nothing until they have sent it all."""
    response = problem.response()
    headers = [*response.raw_headers, (b"connection", b"close")]
    await send({"type": "http.response.start", "status": problem.status, "headers": headers})
    await send({"type": "http.response.body", "body": response.body, "more_body": True})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})
