import asyncio
import datetime
import io
import ipaddress
import signal
import socket
import ssl
import subprocess
import sys
import threading
import urllib.error
import urllib.request

import httpx
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from authcore import InputError
from authcore.service import ServiceLimits
from authcore.service.app import RateLimiter
from authcore.service.problems import HttpProblem
from authcore.service.server import listen, tls_context
from authcore.service.shared import Workers
from support.services import serving, upload


def head(token, length):
    return (
        f"POST /v1/verify HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n"
        f"Content-Length: {length}\r\n\r\n"
    )


def test_large_or_unauthorized_request_is_refused_before_its_body_comes(served):
    assert served.raw(head(served.token("verifier"), 10**10)).recv(12) == b"HTTP/1.1 413"
    assert served.raw(head("wrong", 1000)).recv(12) == b"HTTP/1.1 401"
    assert served.raw("GET /health HTTP/1.1\r\nX: " + "x" * 70_000).recv(12) == b"HTTP/1.1 400"
    assert served.raw("GET /health HTTP/1.1\r\n\r\n" * 100).recv(12) == b""


def test_large_body_is_refused_to_a_client_that_sends_it_all_or_in_chunks(local):
    with serving(local.engine, body_bytes=10**5) as served:
        token = served.token("verifier")
        answer = served.client(token=token).post("/v1/verify", content=iter([b"x" * 10**4] * 11))
        assert (answer.status_code, answer.json()["error"]) == (413, "too_large")
        headers = {"Authorization": f"Bearer {token}"}
        request = urllib.request.Request(f"{served.url}/v1/verify", bytes(10**7), headers)
        with pytest.raises(urllib.error.HTTPError, match="413"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)


def test_token_that_is_withdrawn_while_its_request_arrives_does_nothing(local, served):
    body = '{"name": "intruder"}'
    start = head(served.token("admin"), len(body)).replace("verify", "people")[:-2]
    connection = served.raw(
        f"{start}Content-Type: application/json\r\nExpect: 100-continue\r\n\r\n"
    )
    assert connection.recv(1000).startswith(b"HTTP/1.1 100")  # The token has been accepted.
    local.engine.tokens.remove("admin-1")
    connection.sendall(body.encode())
    assert connection.recv(12) == b"HTTP/1.1 401"
    assert "intruder" not in local.engine.people()


def test_killed_service_leaves_no_upload(tmp_path):
    script = """
import io, os, signal, types
from starlette.datastructures import UploadFile
from authcore.service.shared import UploadReader

def killed(path, **_):
    print(path.read_text(), flush=True)
    os.killpg(0, signal.SIGKILL)

engine = types.SimpleNamespace(registry=types.SimpleNamespace(provided=lambda _: {}), read=killed)
UploadReader().read(engine, UploadFile(io.BytesIO(b"heartbeat")), None, None)
"""
    # The output ends only when the process that cleans up has ended too.
    done = subprocess.run(
        [sys.executable, "-c", script],
        env={"TMPDIR": str(tmp_path)},
        capture_output=True,
        start_new_session=True,
    )
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"heartbeat\n")
    assert list(tmp_path.iterdir()) == []


def test_upload_that_claims_an_absurd_rate_is_refused(served):
    np.savez_compressed(file := io.BytesIO(), ecg=np.zeros(10**6), fs=10**6)
    files = {"recording": ("probe.npz", file.getvalue())}
    answer = served.client("verifier").post("/v1/verify", data={"person": "a"}, files=files)
    assert (answer.status_code, "sampling rate" in answer.json()["message"]) == (422, True)


def test_slow_clients_are_dropped_in_time(local):
    with serving(local.engine, head_s=0.3, transfer_s=0.3) as served:
        silent, halfway = served.raw(), served.raw("GET /health HTTP/1.1\r\nHo")
        trickling = served.raw(head(served.token("verifier"), 1000) + "x")
        assert (silent.recv(1), halfway.recv(1), trickling.recv(12)) == (b"", b"", b"HTTP/1.1 408")


def test_slow_clients_do_not_starve_another_even_with_their_token_and_no_room(local):
    local.enroll("a")
    with serving(local.engine, connections=40, head_s=600, transfer_s=600) as served:
        token = served.token("verifier")
        slow = [served.raw(sent) for sent in [head(token, 1000), "GET /"] * 40]
        assert slow[0].recv(1) == b""
        files = upload(local.fresh("a"))
        answer = served.client(token=token).post("/v1/verify", data={"person": "a"}, files=files)
        assert answer.json()["outcome"] == "accept"


def test_rate_is_limited_for_each_token(local):
    with serving(local.engine, requests_per_s=0.01) as served:
        eager, other = served.client("auditor"), served.client("auditor")
        first, second = eager.get("/v1/people"), eager.get("/v1/people")
        assert (first.status_code, second.status_code) == (200, 429)
        assert 1 <= int(second.headers["Retry-After"]) <= 100
        guesser = served.client(token="wrong")
        assert [guesser.get("/v1/people").status_code for _ in range(2)] == [401, 429]
        assert other.get("/v1/people").status_code == 200


def test_bucket_holds_a_second_s_worth_and_refills_at_the_rate():
    now = 0.0
    limiter = RateLimiter(10, lambda: now)
    assert [limiter.wait_s("a") for _ in range(12)] == [0] * 10 + [pytest.approx(0.1)] * 2
    now = 0.25
    assert [limiter.wait_s("a") for _ in range(3)] == [0, 0, pytest.approx(0.05)]


def test_busy_client_holds_up_only_itself_and_refused_work_is_never_done():
    done, gate = [], threading.Event()

    def work(client):
        if client != "b":
            gate.wait()
        done.append(client)

    async def scenario(limits, clients, opens_after_s):
        workers = Workers("test", 2, limits)
        asyncio.get_running_loop().call_later(opens_after_s, gate.set)
        jobs = [workers.run(c, lambda c=c: work(c)) for c in clients]
        results = await asyncio.gather(*jobs, return_exceptions=True)
        return [each.status if isinstance(each, HttpProblem) else 200 for each in results]

    assert asyncio.run(scenario(ServiceLimits(waiting=3), "aaaab", 0.2)) == [
        200,
        200,
        200,
        429,
        200,
    ]
    assert done == list("baaa")
    gate.clear()
    assert asyncio.run(scenario(ServiceLimits(queue_s=0.01), "cc", 0.2)) == [200, 503]
    assert done == list("baaac")


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0"])
def test_any_address_but_loopback_needs_tls(address, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("it would have listened"))
    with pytest.raises(InputError, match="needs TLS"), listen(address, None):
        pass


@pytest.mark.parametrize("address", ["8470", ":8470", "127.0.0.1:x", "127.0.0.1:70000", "unix:"])
def test_bad_address_is_explained(address):
    with pytest.raises(InputError, match="HOST:PORT"), listen(address, None):
        pass


def test_only_a_dead_socket_is_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("kept")
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind("socket")
    with listen("unix:socket", None):
        for taken in ("unix:socket", "unix:file"):
            with pytest.raises(InputError, match="in use"), listen(taken, None):
                pass
        assert (tmp_path / "socket").is_socket()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_tls_is_on_the_port_and_not_on_the_unix_socket(local, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(names, False).sign(key, hashes.SHA256())
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (tmp_path / "cert").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    with pytest.raises(InputError, match="no pair"):
        tls_context(tmp_path / "cert", None)
    with serving(local.engine, tls=tls_context(tmp_path / "cert", tmp_path / "key")) as served:
        trust = ssl.create_default_context(cafile=tmp_path / "cert")
        assert httpx.get(f"{served.url}/health", verify=trust, trust_env=False).status_code == 200
        assert served.client().get("/health").status_code == 200
        with pytest.raises(httpx.TransportError):
            httpx.get(f"{served.url.replace('https', 'http')}/health", trust_env=False)
