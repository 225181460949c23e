"""The MQTT output against a Mosquitto that these tests start on the loopback interface."""

import getpass
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from authcore import PluginError
from authcore_doors.mqtt import Mqtt

HOST = "127.0.0.1"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="install Mosquitto to run this")


def write_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test broker")
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
        )
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(HOST))]), False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


class Broker:
    def __init__(self, folder):
        self.folder = folder
        with socket.create_server((HOST, 0)) as free:
            self.port = free.getsockname()[1]
        write_certificate(folder)
        (folder / "password").write_text("correct horse\n")
        (folder / "password").chmod(0o600)
        subprocess.run(
            ["mosquitto_passwd", "-c", "-b", folder / "users", "door", "correct horse"], check=True
        )
        (folder / "acl").write_text("user door\ntopic readwrite authcore/#\n")
        (folder / "conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.port} {HOST}\n"
            f"certfile {folder}/cert.pem\nkeyfile {folder}/key.pem\n"
            f"password_file {folder}/users\nacl_file {folder}/acl\n"
        )

    def start(self):
        argv = [MOSQUITTO, "-c", self.folder / "conf"]
        self.process = subprocess.Popen(argv, stderr=subprocess.PIPE, text=True)
        assert any(line.endswith(" running\n") for line in self.process.stderr)

    def stop(self):
        self.process.kill()
        self.process.communicate()

    @contextmanager
    def subscriber(self):
        """A queue of messages, in a session that the broker keeps while we are away."""
        messages, subscribed = queue.SimpleQueue(), queue.SimpleQueue()
        client = Client(CallbackAPIVersion.VERSION2, "listener", protocol=MQTTv5)
        client.tls_set(str(self.folder / "cert.pem"))
        client.username_pw_set("door", "correct horse")
        client.on_message = lambda _client, _data, message: messages.put(message)
        client.on_subscribe = lambda *_: subscribed.put(True)
        session = Properties(PacketTypes.CONNECT)
        session.SessionExpiryInterval = 3600
        client.connect(HOST, self.port, clean_start=False, properties=session)
        client.subscribe("authcore/#", qos=1)
        client.loop_start()
        try:
            subscribed.get(timeout=30)
            yield messages
        finally:
            client.disconnect()
            client.loop_stop()


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
def output(broker):
    files = {"ca_file": broker.folder / "cert.pem", "password_file": broker.folder / "password"}
    return Mqtt(
        HOST, broker.port, username="door", within_s=30, **{k: str(v) for k, v in files.items()}
    )


def send(output, decision):
    with output.connect() as act:
        act(decision)


def assert_next_event_is_a_new_one(messages, output, decision):
    send(output, replace(decision, door="new"))
    assert json.loads(messages.get(timeout=30).payload)["door"] == "new"


def test_the_event_arrives_over_tls_without_the_badge(broker, output, accept):
    with broker.subscriber() as messages:
        send(output, accept)
        message = messages.get(timeout=30)
    event = json.loads(message.payload)
    assert message.topic == "authcore/decisions"
    assert (event["outcome"], event["person"], event["door"]) == ("accept", "Zoë; $(id)", "lab")
    assert b"4660" not in message.payload


def test_a_later_subscriber_finds_nothing_retained(broker, output, accept):
    send(output, accept)
    with broker.subscriber() as messages:
        assert_next_event_is_a_new_one(messages, output, accept)


def test_an_event_expires_while_its_subscriber_is_away(broker, output, accept):
    with broker.subscriber():
        pass
    send(replace(output, within_s=2), accept)
    time.sleep(3.2)  # Mosquitto counts whole seconds.
    with broker.subscriber() as messages:
        assert_next_event_is_a_new_one(messages, output, accept)


def test_nothing_is_queued_while_the_broker_is_down(broker, output, accept):
    with output.connect() as act:
        broker.stop()
        with pytest.raises(PluginError, match="cannot be reached"):
            act(accept)
        broker.start()
        with broker.subscriber() as messages:
            act(replace(accept, door="new"))
            assert json.loads(messages.get(timeout=30).payload)["door"] == "new"


def test_a_broker_that_hangs_gets_nothing_when_it_wakes(broker, output, accept):
    with broker.subscriber() as messages:
        broker.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(PluginError, match="cannot be reached"):
                send(replace(output, within_s=0.3), accept)
        finally:
            broker.process.send_signal(signal.SIGCONT)
        assert_next_event_is_a_new_one(messages, output, accept)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"ca_file": None}, "not trusted"),
        ({"host": "127.1"}, "not trusted .*mismatch"),  # The same address, by another name.
        ({"username": "stranger"}, "refused the connection"),
        ({"topic": "elsewhere"}, "refused the event"),
        ({"tls": False, "ca_file": None, "password_file": None}, "check port and tls"),
    ],
)
def test_a_wrong_setting_is_named(output, accept, change, problem):
    with pytest.raises(PluginError, match=problem):
        send(replace(output, **change), accept)


def test_a_password_is_never_sent_in_clear(output):
    with pytest.raises(ValueError, match="need tls"):
        replace(output, tls=False, ca_file=None)
