"""The MQTT output against a Mosquitto that these tests start on the loopback interface."""

import getpass
import json
import os
import queue
import shutil
import signal
import socket
import ssl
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

from authcore import Alert, PluginError
from authcore_doors.mqtt import Mqtt

HOST = "127.0.0.1"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="install Mosquitto to run this")


def write_certificates(folder):
    """A CA and a broker's certificate as Mosquitto's manual makes them: with no key usage."""
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    ca, name = map(x509.Name.from_rfc4514_string, ("CN=test CA", "CN=test broker"))
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    dates = datetime.now(UTC) - timedelta(1), datetime.now(UTC) + timedelta(1)
    for file, subject, its_key, extension in (
        ("ca.pem", ca, ca_key, x509.BasicConstraints(True, None)),
        ("cert.pem", name, key, x509.SubjectAlternativeName([x509.IPAddress(ip_address(HOST))])),
    ):
        builder = x509.CertificateBuilder(ca, subject, its_key.public_key(), len(file), *dates)
        certificate = builder.add_extension(extension, False).sign(ca_key, hashes.SHA256())
        (folder / file).write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


class Broker:
    def __init__(self, folder):
        self.folder = folder
        with socket.create_server((HOST, 0)) as one, socket.create_server((HOST, 0)) as other:
            self.port, self.plain_port = one.getsockname()[1], other.getsockname()[1]
        write_certificates(folder)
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
            f"listener {self.plain_port} {HOST}\n"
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
        client.username_pw_set("door", "correct horse")
        client.on_message = lambda _client, _data, message: messages.put(message)
        client.on_subscribe = lambda *_: subscribed.put(True)
        session = Properties(PacketTypes.CONNECT)
        session.SessionExpiryInterval = 3600
        client.connect(HOST, self.plain_port, clean_start=False, properties=session)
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
    files = {"ca_file": broker.folder / "ca.pem", "password_file": broker.folder / "password"}
    return Mqtt(
        HOST, broker.port, username="door", within_s=30, **{k: str(v) for k, v in files.items()}
    )


def send(output, decision):
    with output.connect() as act:
        act(decision)


def assert_next_event_is_a_new_one(messages, output, decision):
    send(output, replace(decision, door="new"))
    assert json.loads(messages.get(timeout=30).payload)["door"] == "new"


def test_an_alert_never_travels_on_the_topic_of_decisions(broker, output):
    alert = Alert("outage", "lab", "", "The server is away.")
    with broker.subscriber() as messages:
        with pytest.raises(PluginError, match="alert_topic"):
            replace(output, topic="authcore/alerts").send_alert(alert)
        output.send_alert(alert)
        message = messages.get(timeout=30)
    assert (message.topic, json.loads(message.payload)["outcome"]) == ("authcore/alerts", "alert")


def test_the_event_arrives_over_tls_without_the_badge(broker, output, accept):
    with broker.subscriber() as messages:
        send(output, accept)
        message = messages.get(timeout=30)
    event = json.loads(message.payload)
    assert message.topic == "authcore/decisions"
    assert (event["outcome"], event["person"], event["door"]) == ("accept", "Zoë; $(id)", "lab")
    assert b"4660" not in message.payload


def test_a_later_subscriber_finds_nothing_retained(broker, output, accept):
    send(replace(output, needs_subscriber=False), accept)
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
        ({"ca_file": None}, "certificate verify failed"),
        ({"host": "127.1"}, "verify failed.*mismatch"),  # The same address, by another name.
        ({"username": "stranger"}, "refused the connection"),
        ({"topic": "elsewhere"}, "refused the event"),
        ({"tls": False, "ca_file": None, "password_file": None}, "check host, port, tls"),
    ],
)
def test_a_wrong_setting_is_named(output, accept, change, problem):
    with pytest.raises(PluginError, match=problem):
        send(replace(output, **change), accept)


def test_a_password_is_sent_in_clear_only_on_request(broker, output, accept):
    plain = {"tls": False, "ca_file": None, "port": broker.plain_port}
    with pytest.raises(ValueError, match=r"need tls.*password_without_tls"):
        replace(output, **plain)
    with broker.subscriber() as messages:
        asked = replace(output, **plain, password_without_tls=True)
        assert_next_event_is_a_new_one(messages, asked, accept)


def test_an_event_that_nobody_gets_is_a_failure(output, accept):
    with pytest.raises(PluginError, match="Nothing is subscribed to authcore/decisions"):
        send(output, accept)


def test_a_home_made_ca_is_trusted_under_the_strict_checks_of_python_3_13(
    broker, output, accept, monkeypatch
):
    def strict(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    with broker.subscriber() as messages:
        monkeypatch.setattr(ssl, "create_default_context", strict)
        assert_next_event_is_a_new_one(messages, output, accept)


def test_a_check_finds_a_wrong_login_and_publishes_nothing(broker, output, accept):
    stranger = replace(output, username="stranger")
    with stranger.connect() as act, pytest.raises(PluginError, match="refused the connection"):
        act.check()
    with broker.subscriber() as messages, output.connect() as act:
        act.check()
        assert_next_event_is_a_new_one(messages, output, accept)
