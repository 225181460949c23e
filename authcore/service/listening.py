"""`--listen`: the sockets, and where TLS is needed."""

from __future__ import annotations

import contextlib
import errno
import ipaddress
import socket
import ssl
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from authcore.errors import InputError

_CREDENTIALS = struct.Struct("iII")
_LAST_PORT = 65535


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

    def encrypted() -> NoReturn:
        raise InputError(f"{key or certificate} is encrypted; give the key without a passphrase.")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, encrypted)
    except OSError as error:
        why = "they are no pair in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"The certificate {certificate} and its key cannot be used ({why}); "
            "check --tls-cert and --tls-key."
        ) from None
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


def peer_uid(connection: Any) -> int | None:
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
        raise InputError(
            f"Other machines can reach {address}, so it needs TLS; "
            "pass --tls-cert and --tls-key, or listen on 127.0.0.1 or unix:PATH."
        )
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
