"""The real server on a thread, at a Unix socket of its own."""

import contextlib
import io
import socket
import tempfile
import threading
from pathlib import Path

import httpx

from authcore.recognition.profile import Step
from authcore.sensing.choice import ChosenSensor
from authcore.service import ServiceLimits
from authcore.service.server import HttpServer, listen
from authcore.service.shared import Service
from support.simulated import write_csv


def upload(signal, name="probe.csv"):
    return {"recording": (name, write_csv(io.BytesIO(), signal).getvalue())}


class Served:
    def __init__(self, service, path, url, stack):
        self.service, self.path, self.url, self._stack = service, path, url, stack
        self._made = 0

    def token(self, role):
        self._made += 1
        return self.service.engine.tokens.add(f"{role}-{self._made}", role)["token"]

    def client(self, role=None, token=None):
        token = token or (role and self.token(role))
        client = httpx.Client(
            transport=httpx.HTTPTransport(uds=self.path, verify=False),
            base_url="http://localhost",
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=60,
        )
        return self._stack.enter_context(client)

    def raw(self, sent=""):
        """A connection on which that has been sent."""
        connection = self._stack.enter_context(socket.socket(socket.AF_UNIX))
        connection.connect(self.path)
        connection.settimeout(60)
        connection.sendall(sent.encode())
        return connection


@contextlib.contextmanager
def serving(engine, sensor=None, tls=None, **limits):
    """It listens on loopback too, at `url`."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # A short path.
        folder.chmod(0o755)
        addresses = (f"unix:{folder}/socket", "127.0.0.1:0")
        listeners = [stack.enter_context(listen(address, tls)) for address in addresses]
        chosen = sensor and ChosenSensor(Step("test", "sensor", sensor), None)
        service = Service(engine, chosen, ServiceLimits(**limits))
        stack.callback(service.close)
        ready = threading.Event()
        server = HttpServer(service, listeners, ready.set)
        thread = threading.Thread(target=server.run, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        assert ready.wait(60)
        yield Served(service, f"{folder}/socket", listeners[1].url, stack)
