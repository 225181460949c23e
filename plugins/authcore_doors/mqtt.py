"""Decisions as MQTT events.

Each event has a connection of its own. So nothing waits in a queue for a broker to come back, and
an event is only ever written to a broker that has answered a moment before.
"""

import json
import math
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

import authcore
from authcore import Alert, Decision, PluginError
from authcore_doors.connection import CheckedAction, read_secret, require_absolute

if TYPE_CHECKING:
    from paho.mqtt.client import Client
    from paho.mqtt.reasoncodes import ReasonCode

_CHECK_EVERY_S = 60.0
_NO_MATCHING_SUBSCRIBERS = 0x10  # MQTT counts it as a success.


@dataclass(frozen=True)
class Mqtt:
    """Publish the decision as JSON to an MQTT 5 broker."""

    host: Annotated[str, Meta(min_length=1)]
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    topic: Annotated[str, Meta(min_length=1)] = "authcore/decisions"
    tls: bool = True
    ca_file: str | None = None
    username: str | None = None
    password_file: str | None = None
    within_s: Annotated[float, Meta(gt=0, le=60)] = 2.0
    password_without_tls: bool = False
    needs_subscriber: bool = True
    alert_topic: Annotated[str, Meta(min_length=1)] = "authcore/alerts"

    def __post_init__(self) -> None:
        require_absolute(ca_file=self.ca_file, password_file=self.password_file)
        if set(self.topic + self.alert_topic) & set("+#\0"):
            raise ValueError("topic must not hold a wildcard (+ or #)")
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if not self.tls and self.ca_file:
            raise ValueError("ca_file needs tls = true")
        if not self.tls and self.password_file and not self.password_without_tls:
            raise ValueError("passwords need tls = true, or password_without_tls = true")

    @contextmanager
    def connect(self) -> Iterator[Callable[[Decision], None]]:
        self._client()  # A missing library or a bad file shows now, and not at the first accept.
        due = 0.0

        def check() -> None:
            nonlocal due
            if time.monotonic() >= due:
                self._visit(None)
                due = time.monotonic() + _CHECK_EVERY_S

        yield CheckedAction(self._visit, check)

    def send_alert(self, alert: Alert) -> None:
        if self.alert_topic == self.topic:  # Whatever listens there may open a door.
            raise PluginError("Alerts need a topic of their own; change alert_topic.")
        replace(self, topic=self.alert_topic)._visit(alert)

    def _client(self) -> "Client":
        try:
            from paho.mqtt.client import Client, MQTTv5
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise authcore.missing_extra("mqtt") from None
        client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5, reconnect_on_failure=False)
        client.connect_timeout = self.within_s
        password = read_secret(self.password_file) if self.password_file else None
        client.username_pw_set(self.username, password)
        if self.tls:
            try:
                context = ssl.create_default_context(cafile=self.ca_file)
            except OSError:
                raise PluginError(f"{self.ca_file} cannot be read as a PEM certificate.") from None
            if self.ca_file:
                # Since Python 3.13 a CA needs extensions that Mosquitto's recipe does not give it.
                # The chain, the dates and the host's name are checked all the same.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            client.tls_set_context(context)
        return client

    def _visit(self, event: Decision | Alert | None) -> None:
        """Log in to the broker, and publish the event if there is one."""
        client = self._client()
        try:
            self._exchange(client, event)
        except OSError as error:
            raise PluginError(
                f"The broker {self.host} cannot be reached ({error.strerror or error}); "
                "check that it runs, and check host, port, tls and ca_file."
            ) from None
        finally:
            connection = client.socket()
            if isinstance(connection, socket.socket):
                # Reset it, or the kernel would go on resending the event.
                with connection, suppress(OSError):
                    linger = struct.pack("ii", 1, 0)
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _exchange(self, client: "Client", event: Decision | Alert | None) -> None:
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        deadline = time.monotonic() + self.within_s
        answers: list[ReasonCode] = []
        client.on_connect = client.on_publish = lambda *arguments: answers.append(arguments[3])

        def seconds_left() -> float:
            left_s = deadline - time.monotonic()
            if left_s <= 0:
                raise TimeoutError(f"no answer in {self.within_s:g} s")
            return left_s

        def expect(what: str, remedy: str) -> "ReasonCode":
            while not answers:
                if client.loop(seconds_left()) and not answers:
                    raise ConnectionError("it closed the connection")
            answer = answers.pop()
            if answer.is_failure:
                raise PluginError(f"The broker {self.host} refused {what} ({answer}); {remedy}.")
            return answer

        port = self.port or (8883 if self.tls else 1883)
        # paho also takes the keep-alive as the time limit of the TLS handshake.
        client.connect(self.host, port, keepalive=math.ceil(self.within_s) + 1, clean_start=True)
        expect("the connection", "check username and password_file")
        if event is None:
            client.disconnect()
            return
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.MessageExpiryInterval = math.ceil(seconds_left())
        properties.ContentType = "application/json"
        client.publish(self.topic, json.dumps(event.to_json()), qos=1, properties=properties)
        receipt = expect("the event", f"allow this user to publish to {self.topic}")
        client.disconnect()
        if self.needs_subscriber and receipt.value == _NO_MATCHING_SUBSCRIBERS:
            raise PluginError(
                f"Nothing is subscribed to {self.topic} on {self.host}; start the program that "
                "acts on it, or set needs_subscriber = false."
            )
