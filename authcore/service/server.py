"""Running the routes on uvicorn, which by itself would wait for ever on a silent client."""

from __future__ import annotations

import asyncio
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from authcore.service.app import make_app
from authcore.service.limits import ServiceLimits
from authcore.service.listening import Listener, peer_uid
from authcore.service.shared import Service

_GRACE_S = 5
_BACKLOG = 512
_MOST_PIPELINED = 16
_MOST_HEAD_BYTES = 2**16


@dataclass(frozen=True)
class Peer:
    """The other end of a connection: a network address, or a local user."""

    host: str | None
    uid: int | None


class _Connection(HttpToolsProtocol):
    """Knows its peer, and since when it has waited on them."""

    since = 0.0
    _head_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.since = time.monotonic()
        peer = Peer(self.client and self.client[0], peer_uid(transport.get_extra_info("socket")))
        self.app_state = {"peer": peer}

    def data_received(self, data: bytes) -> None:
        """The parser would keep any amount of headers, trailers and requests sent ahead."""
        self._head_bytes += len(data)
        super().data_received(data)
        if len(self.pipeline) > _MOST_PIPELINED:
            self.pipeline.clear()
            self.transport.abort()
        elif self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The headers are too long.")

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self.since = time.monotonic()
        super().on_response_complete()

    def pause_writing(self) -> None:
        self.since = time.monotonic()
        super().pause_writing()

    @property
    def is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    @property
    def waits_on_client(self) -> bool:
        return self.is_idle or self.cycle.more_body or self.flow.write_paused

    def is_overdue(self, now: float, limits: ServiceLimits) -> bool:
        if self.flow.write_paused:
            return now - self.since > limits.transfer_s
        return self.is_idle and now - self.since > limits.head_s


class HttpServer(uvicorn.Server):
    """`run` serves until SIGTERM, Ctrl-C or `should_exit`, and finishes what has begun."""

    def __init__(
        self, service: Service, listeners: Sequence[Listener], on_ready: Callable[[], None]
    ) -> None:
        config = uvicorn.Config(
            make_app(service),
            loop="asyncio",
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,  # A path may hold a name.
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=_GRACE_S,
        )
        super().__init__(config)
        self._service, self._listeners, self._on_ready = service, listeners, on_ready

    async def startup(self, sockets: object = None) -> None:
        """uvicorn's own gives every socket the same TLS, and a handshake a minute."""
        _allow_more_files()
        loop, head_s = asyncio.get_running_loop(), self._service.limits.head_s
        self.servers = [
            await loop.create_server(
                lambda: _Connection(self.config, self.server_state, {}),
                sock=each.socket,
                backlog=_BACKLOG,
                ssl=each.tls,
                ssl_handshake_timeout=head_s if each.tls else None,
            )
            for each in self._listeners
        ]
        self.started = True
        self._on_ready()

    async def on_tick(self, counter: int) -> bool:
        """Ten times a second, drop who is overdue. When full, the slowest make room too."""
        limits, now = self._service.limits, time.monotonic()
        connections = cast(set[_Connection], self.server_state.connections)
        surplus = len(connections) - limits.connections
        waiting = (each for each in connections if each.waits_on_client)
        for place, each in enumerate(sorted(waiting, key=lambda each: each.since)):
            if place < surplus or each.is_overdue(now, limits):
                each.transport.abort()
        self._service.stopping = await super().on_tick(counter)
        return self._service.stopping

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's own raises the signal again, which would leave the socket's file behind."""
        main = threading.current_thread() is threading.main_thread()
        with contextlib.ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM) if main else ():
                stack.callback(signal.signal, number, signal.signal(number, self.handle_exit))
            yield


def _allow_more_files() -> None:
    """The usual soft limit would run out before the limit on connections does."""
    if sys.platform != "win32":
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
