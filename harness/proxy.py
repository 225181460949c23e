"""A cable between a door and a test's own PostgreSQL, which can be cut or frozen."""

import contextlib
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Self

_SOCKET = ".s.PGSQL.5432"


class Cable:
    """`url` reaches the database through it. `messages` counts what has passed, either way."""

    def __init__(self, url: str) -> None:
        server = url.partition("?host=")[2]
        self._target, self._folder = f"{server}/{_SOCKET}", tempfile.mkdtemp(prefix="cable-")
        self.url = url.replace(server, self._folder)
        self.messages = self.bytes_to_door = 0
        self._is_cut = False
        self._planned: tuple[int, Callable[[], None]] | None = None
        self._ends: set[socket.socket] = set()
        self._flowing = threading.Event()
        self._flowing.set()

    def __enter__(self) -> Self:
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(Path(self._folder) / _SOCKET))
        self._listener.listen(64)
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ends.add(self._listener)
        self.cut()
        self._listener.close()
        shutil.rmtree(self._folder)

    def cut(self) -> None:
        """End every connection, and each new one."""
        self._is_cut = True
        for end in list(self._ends):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._flowing.set()

    def freeze(self) -> None:
        """Take in whatever is sent, and hold it until `mend`."""
        self._flowing.clear()

    def mend(self) -> None:
        self._is_cut, self._planned = False, None
        self._flowing.set()

    def plan(self, fault: Callable[[], None], after: int) -> None:
        """Let that many more messages pass, and meet the next with `cut` or `freeze`."""
        self._planned = self.messages + after, fault

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                door = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(door,), daemon=True).start()

    def _serve(self, door: socket.socket) -> None:
        with door, socket.socket(socket.AF_UNIX) as server, contextlib.suppress(OSError):
            self._ends |= {door, server}
            try:
                server.connect(self._target)
                back = threading.Thread(target=self._carry, args=(server, door, True), daemon=True)
                back.start()
                self._carry(door, server, False)
                back.join()
            finally:
                self._ends -= {door, server}

    def _carry(self, source: socket.socket, sink: socket.socket, to_door: bool) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if (planned := self._planned) and self.messages >= planned[0]:
                    self._planned = None
                    planned[1]()
                self._flowing.wait()
                if self._is_cut:
                    break
                self.messages += 1
                self.bytes_to_door += len(data) * to_door
                sink.sendall(data)
        self._flowing.wait()  # A frozen server does not hear that the door has hung up either.
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
