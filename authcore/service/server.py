"""Listening on sockets, and running uvicorn, which alone would wait for ever on a silent client."""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import ssl
import struct
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from authcore.errors import InputError
from authcore.service import ServiceLimits
from authcore.service.app import make_app
from authcore.service.shared import Service

_CREDENTIALS = struct.Struct("iII")
_LAST_PORT = 65535
_GRACE_S = 5
_BACKLOG = 512
_MOST_PIPELINED = 16
_MOST_HEAD_BYTES = 2**16


@dataclass(frozen=True)
class Listener:
    """A bound socket, and its address as a client would write it."""

    socket: socket.socket
    tls: ssl.SSLContext | None
    url: str


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """From PEM files. The key may be in the certificate's file."""
    if certificate is None:
        if key:
            raise InputError("--tls-key needs its certificate; pass --tls-cert too.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")  # Or OpenSSL would ask for one.
    except OSError as error:
        why = "no pair in PEM, or encrypted" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--tls-cert {certificate} and its key cannot be used ({why}).") from None
    return context


@contextlib.contextmanager
def listen(address: str, tls: ssl.SSLContext | None) -> Iterator[Listener]:
    """Bind `HOST:PORT` or `unix:PATH`. Port 0 takes a free one."""
    with contextlib.ExitStack() as stack:
        try:
            if address.startswith("unix:"):
                listener = _on_file(stack, address.removeprefix("unix:"))
            else:
                listener = _on_port(stack, address, tls)
        except (OSError, UnicodeError) as error:
            why = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot listen on {address} ({why}); choose another.") from None
        yield listener


def _peer_uid(connection: Any) -> int | None:
    """The user at the other end of a Unix socket, as Linux vouches for it."""
    if not hasattr(socket, "SO_PEERCRED") or connection.family != socket.AF_UNIX:
        return None
    found = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(found)[1])


def _on_port(stack: contextlib.ExitStack, address: str, tls: ssl.SSLContext | None) -> Listener:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdecimal() and int(port[:6]) <= _LAST_PORT):
        raise InputError(f"{address!r} is no address; write HOST:PORT or unix:PATH.")
    found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_STREAM)
    family, kind, protocol, _, where = min(found, key=lambda each: each[0] != socket.AF_INET)
    if tls is None and not ipaddress.ip_address(where[0]).is_loopback:
        raise InputError(f"{address} is not loopback, so it needs TLS; pass --tls-cert.")
    # With the protocol named, asyncio turns off Nagle's algorithm, which costs an answer 40 ms.
    bound = stack.enter_context(socket.socket(family, kind, protocol))
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.bind(where)
    bound.listen()
    return Listener(bound, tls, f"http{'s' if tls else ''}://{host}:{bound.getsockname()[1]}")


def _on_file(stack: contextlib.ExitStack, name: str) -> Listener:
    if not name or not hasattr(socket, "AF_UNIX"):
        raise InputError("unix: needs a path, and a system with Unix sockets; or use HOST:PORT.")
    path = Path(name).absolute()
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(name) == errno.ECONNREFUSED:  # Left by a service that was killed.
                path.unlink()
    bound = stack.enter_context(socket.socket(socket.AF_UNIX))
    bound.bind(name)
    stack.callback(path.unlink, missing_ok=True)
    # Like loopback, it is open to every local user: a screen locker runs as anyone.
    path.chmod(0o666)
    bound.listen()
    return Listener(bound, None, f"unix:{name}")


class _Connection(HttpToolsProtocol):
    """Knows its peer, and since when it has waited on them."""

    since = 0.0
    _head_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.since = time.monotonic()
        uid = _peer_uid(transport.get_extra_info("socket"))
        self.app_state = {"uid": uid, "peer": (self.client and self.client[0], uid)}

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

    def should_drop(self, limits: ServiceLimits, is_surplus: bool) -> bool:
        """Whether it waits on its client, and is overdue or has to make room."""
        waited_s = time.monotonic() - self.since
        if self.flow.write_paused:
            return is_surplus or waited_s > limits.transfer_s
        if self.cycle is None or self.cycle.response_complete:
            return is_surplus or waited_s > limits.head_s
        return is_surplus and self.cycle.more_body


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
        limits = self._service.limits
        connections = cast(set[_Connection], self.server_state.connections)
        surplus = len(connections) - limits.connections
        for each in sorted(connections, key=lambda each: each.since):
            if each.should_drop(limits, surplus > 0):
                each.transport.abort()
                surplus -= 1
        self._service.stopping = await super().on_tick(counter)
        return self._service.stopping


def _allow_more_files() -> None:
    """The usual soft limit would run out before the limit on connections does."""
    if sys.platform != "win32":
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
