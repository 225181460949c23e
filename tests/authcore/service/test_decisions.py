import dataclasses
import json

import pytest

from authcore.engine import Engine
from authcore_sensors.simulated import Simulated
from support.kiosks import appending_to
from support.services import serving, upload
from support.simulated import flat, heartbeat
from support.sites import Bench


def verify(client, person, signal, **fields):
    answer = client.post("/v1/verify", data={"person": person, **fields}, files=upload(signal))
    assert answer.status_code == 200, answer.text
    return answer.json()


def test_enrolled_over_http_is_verified_identified_and_audited_under_the_token(local, served):
    client = served.client("enroller")
    made = client.post("/v1/enroll", data={"person": "b"}, files=upload(heartbeat("b"))).json()
    assert (made["person"], made["templates"]) == ("b", 1)
    days = [*upload(heartbeat("b", 101, 10)).items(), *upload(heartbeat("b", 102, 10)).items()]
    added = client.post("/v1/enroll", data={"person": "b", "add": "true"}, files=days)
    assert added.json()["templates"] == 3
    found = verify(client, "b", local.fresh("b"))
    assert (found["outcome"], found["source"]) == ("accept", "file")
    assert found["score"] >= found["threshold"]
    assert list(found) == list(local.visit("b").to_json())
    assert client.post("/v1/identify", files=upload(local.fresh("a"))).json()["person"] == "a"
    assert verify(client, "nobody", local.fresh("a"))["code"] == "unknown"
    own = [(e["action"], e["via"]) for e in local.entries() if e["operator"] == "enroller-1"]
    assert own == [
        (action, "api") for action in ("enroll", "enroll", "verify", "identify", "verify")
    ]
    again = client.post("/v1/enroll", data={"person": "b"}, files=upload(heartbeat("b")))
    unusable = client.post("/v1/enroll", data={"person": "c"}, files=upload(flat()))
    assert (again.status_code, unusable.json()["error"]) == (409, "unusable")


@pytest.mark.parametrize("fields", [{}, {"pin": "1111"}, {"badge": "99", "pin": "1111"}])
def test_verifier_cannot_tell_an_unknown_name_from_anyone_who_is_turned_away(local, served, fields):
    local.enroll("off", "exempt")
    local.roster.set("a", pin="2468", badge="7")
    local.roster.set("off", disabled=True)
    local.roster.set("exempt", pin="2468", badge="99", exempt_until="2032-01-01")
    local.roster.add("awaited")
    client, probe = served.client("verifier"), local.fresh("a" if fields else "stranger")
    names = ("nobody", "a", "off", "exempt", "awaited")
    answers = [verify(client, name, probe, **fields) for name in names]
    assert tuple(answer.pop("person") for answer in answers) == names
    assert answers == [answers[0]] * len(names)
    told = [answers[0][field] for field in ("outcome", "code", "score", "threshold")]
    assert told == ["reject", "no_match", None, None]
    counts = [line for line in client.get("/metrics").text.splitlines() if "ions_total{" in line]
    assert counts == ['authcore_decisions_total{outcome="reject",via="api"} 5.0']


def test_unknown_name_locks_as_a_known_one_does(local, served):
    client, probe = served.client("verifier"), local.fresh("stranger")
    known, unknown = ([verify(client, name, probe) for _ in range(6)] for name in ("a", "z"))
    assert [{**answer, "person": "z"} for answer in known] == unknown
    assert (known[-1]["code"], known[-1]["retry_after_s"]) == ("locked", 30)


def test_verifier_is_told_a_name_only_on_an_accept_and_never_a_score(local, served):
    client = served.client("verifier")
    found = client.post("/v1/identify", files=upload(local.fresh("a"))).json()
    assert (found["person"], found["score"], found["threshold"]) == ("a", None, None)
    local.roster.set("a", disabled=True, badge="7")
    for fields in ({}, {"badge": "7"}):
        found = client.post("/v1/identify", data=fields, files=upload(local.fresh("a"))).json()
        assert (found["code"], found["person"]) == ("disabled", None)


def test_upload_opens_no_door_and_teaches_nothing_whatever_the_policy(local, tmp_path):
    local.enroll("a")
    local.engine.policy.set(doors_open_for="any", factors=[], learn=True)
    local.time += 86400
    site = dataclasses.replace(local.context.site, outputs=(appending_to(tmp_path / "door"),))
    engine = Engine(dataclasses.replace(local.context, site=site), local.profile)
    with serving(engine, Simulated("a", speed=100, seed=5)) as served:
        client = served.client("admin")
        found = verify(client, "a", local.fresh("a"))
        assert (found["outcome"], found["opened"]) == ("accept", False)
        assert not (tmp_path / "door").exists()
        assert local.roster.show("a")["modalities"]["ecg"]["learned"] == []
        found = client.post("/v1/verify", data={"person": "a"}).json()
        assert (found["source"], found["opened"]) == ("simulated", True)
        assert json.loads((tmp_path / "door").read_text())["person"] == "a"


def test_own_sensor_enrolls_and_is_not_shared_or_started_by_a_slip(local):
    with serving(local.engine, Simulated("b", speed=100, seed=1)) as served:
        client = served.client("enroller")
        assert client.post("/v1/enroll", data={"person": "b"}).json()["templates"] == 1
        slip = client.post("/v1/verify", data={"person": "b"}, files={"file": b"1\n2\n"})
        assert slip.status_code == 422
        whole = client.build_request("POST", "/v1/identify", files=upload(flat()))
        kind = {"Content-Type": whole.headers["Content-Type"]}
        cut = client.post("/v1/identify", content=whole.read()[:-100], headers=kind)
        assert cut.status_code == client.post("/v1/identify", json={}).status_code == 400
        assert client.post("/v1/identify", data={"recording": ""}).status_code == 422
        with served.service.capture():
            assert client.post("/v1/identify", data={"seconds": 4}).json()["error"] == "busy"


def test_file_s_name_is_never_used_and_nothing_is_left(local, request, tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    client, kept = request.getfixturevalue("served").client("verifier"), tmp_path / "kept.csv"
    kept.write_text("kept")
    for name in (str(kept), "../../kept.csv", "x" * 300 + ".csv", "blob"):
        files = upload(local.fresh("a"), name)
        assert (
            client.post("/v1/verify", data={"person": "a"}, files=files).json()["code"] == "match"
        )
    header = b"record 1 250 2000\n../../kept.csv 16 200 16 0 0 0 0 ECG\n"
    for name, content in (("r.hea", header), ("r.dat", header), ("r.edf", b"?"), ("r.csv", b"")):
        answer = client.post(
            "/v1/verify", data={"person": "a"}, files={"recording": (name, content)}
        )
        assert answer.status_code == 422
        assert str(tmp_path) not in answer.text
    assert (kept.read_text(), list(folder.iterdir())) == ("kept", [])


def test_two_instances_on_one_postgresql_share_one_lockout_count(postgresql, tmp_path):
    site = Bench(tmp_path / "home", postgresql.new_database())
    site.enroll("a")
    with (
        site.context,
        site.other_device(tmp_path / "other") as other,
        serving(site.engine) as first,
        serving(Engine(other, site.profile)) as second,
    ):
        token, probe = first.token("verifier"), site.fresh("stranger")
        clients = [first.client(token=token), second.client(token=token)]
        codes = [verify(client, "a", probe)["code"] for client in clients * 4]
        assert codes == ["no_match"] * 5 + ["locked"] * 3


def test_broken_store_is_a_503_that_says_nothing_of_the_server(local, served):
    client = served.client("verifier")
    assert client.get("/health").json() == {"status": "ok"}
    (local.home / "authcore.db").rename(local.home / "elsewhere")
    asked = client.post("/v1/verify", data={"person": "a"}, files=upload(local.fresh("a")))
    for answer in (asked, client.get("/health")):
        assert (answer.status_code, answer.json()["error"]) == (503, "store")
        assert str(local.home) not in answer.text
