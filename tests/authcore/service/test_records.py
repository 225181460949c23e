import json
import re
from urllib.parse import quote

from support.services import serving, upload

OPEN = {"health", "metrics"}
DECIDES = {"verify", "identify"}
SEES_PEOPLE = {
    "list_people",
    "show_person",
    "list_groups",
    "show_group",
    "list_holidays",
    "list_doors",
}
READS = {"page_audit", "stream_events"}
CHANGES_PEOPLE = {"enroll", "change_person", "remove_person", "unlock_person", "invite_person"}
CHANGES_PEOPLE |= {"add_person", "join_group", "leave_group"}


def test_every_route_takes_a_token_whose_role_allows_it(served):
    paths = served.client().get("/openapi.json").json()["paths"]
    routes = {
        operation["operationId"]: (method, re.sub("{.*}", "x", path))
        for path, operations in paths.items()
        for method, operation in operations.items()
    }
    for role, allowed in {
        None: OPEN,
        "verifier": OPEN | DECIDES,
        "auditor": OPEN | SEES_PEOPLE | READS,
        "enroller": OPEN | SEES_PEOPLE | DECIDES | CHANGES_PEOPLE,
        "admin": set(routes),
    }.items():
        client = served.client(role)
        statuses = {
            name: client.request(*route, params={"after": "?"}).status_code
            for name, route in routes.items()
        }
        refused = 403 if role else 401
        assert {name for name, status in statuses.items() if status != refused} == allowed, role


def test_person_is_changed_unlocked_and_removed_whatever_their_name(local, served):
    client, name = served.client("enroller"), "Åse s/o Bo?%2F/unlock"
    changes = {"name": name, "badge": "007", "pin": "2468", "doors": ["main", "lab"]}
    changed = client.patch("/v1/people/a", json=changes).json()
    assert (changed["badge"], changed["has_pin"], changed["doors"]) == ("7", True, ["main", "lab"])
    path = f"/v1/people/{quote(name, safe='')}"
    local.visit("stranger", name)
    assert client.get(path).json()["failures"] == 1
    assert client.post(f"{path}/unlock").json()["failures"] == 0
    changed = client.patch(path, json={"badge": None, "disabled": True}).json()
    assert (changed["badge"], changed["has_pin"], changed["status"]) == (None, True, "disabled")
    for wrong in ({"disable": True}, {"disabled": None}, {"pin": "secret"}, {"pin": 98765}, {}):
        answer = client.patch(path, json=wrong)
        assert answer.status_code == 422
        assert not re.search("secret|98765", answer.text)
    assert (
        local.engine.invitation(client.post("/v1/people/new/invite").json()["code"]).name == "new"
    )
    assert [person["name"] for person in client.get("/v1/people").json()] == [name]
    assert not re.search("Bo|enroller", client.get("/metrics").text)
    assert [client.delete(path).status_code for _ in range(2)] == [204, 404]


def test_groups_holidays_and_lockdown_rule_the_next_decision(local, served):
    admin, till = served.client("admin"), served.client("verifier")

    def after(method, path, body=None):
        answer = admin.request(method, f"/v1/{path}", json=body)
        assert answer.is_success, answer.text
        files = upload(local.fresh("a"))
        return till.post("/v1/verify", data={"person": "a"}, files=files).json()["code"]

    assert after("POST", "groups", {"name": "R/D", "doors": ["lab"]}) == "match"
    assert after("POST", "groups/R%2FD/join", {"people": ["a"]}) == "wrong_door"
    assert after("PATCH", "groups/R%2FD", {"doors": ["lab", "main"]}) == "match"
    assert after("POST", "holidays", {"first": "2031-03-03"}) == "holiday"
    assert after("DELETE", "holidays/2031-03-03") == "match"
    assert after("POST", "doors/lockdown", {"all": True}) == "lockdown"
    assert [door["locked_down"] for door in admin.get("/v1/doors").json()] == [True]
    assert after("POST", "doors/lift", {"doors": ["main"]}) == "match"
    assert after("PATCH", "people/a", {"groups": []}) == "no_group"
    added = admin.post("/v1/people", json={"name": "b", "groups": ["r/d"]})
    assert (added.status_code, admin.get("/v1/groups/R%2FD").json()["members"]) == (201, ["b"])
    for wrong in ({"doors": [" "]}, {"doors": None}):  # Either could be taken for every door.
        assert admin.patch("/v1/groups/R%2FD", json=wrong).status_code == 422
    assert admin.post("/v1/doors/lift", json={}).status_code == 422
    removals = ("R%2FD", "R%2FD?force=true", "R%2FD")
    assert [admin.delete(f"/v1/groups/{x}").status_code for x in removals] == [409, 204, 404]


def test_changes_answer_with_their_warnings(served):
    admin = served.client("admin")

    def warning(method, path, **body):
        (only,) = admin.request(method, f"/v1/{path}", json=body or None).json()["warnings"]
        return only

    assert "did you mean main?" in warning("PATCH", "people/a", doors=["mian"])
    assert "did you mean main?" in warning("POST", "groups", name="lab", doors=["mian"])
    assert "1 person in no group" in warning("POST", "holidays", first="2031-12-25")
    (door,) = admin.post("/v1/doors/lockdown", json={"doors": ["main"]}).json()
    assert "No kiosk has reported from main" in door["warnings"][0]
    assert "every door" in warning("POST", "people/new/invite")


def test_audit_is_paged_to_its_end(local, served):
    client, found, page = served.client("auditor"), [], {"next": "", "more": True}
    while page["more"]:
        page = client.get("/v1/audit", params={"limit": 2, "after": page["next"]}).json()
        found += page["entries"]
    assert found == local.entries()
    assert client.get("/v1/audit", params={"persn": "a"}).status_code == 422


def events(lines):
    """Each event's id and data."""
    id = None
    for line in lines:
        field, _, value = line.partition(": ")
        id = value if field == "id" else id
        if field == "data":
            yield id, json.loads(value)


def test_stream_gives_any_device_s_entries_resumes_and_ends_with_its_token(local, tmp_path):
    with serving(local.engine, streams=2) as served, local.other_device(tmp_path / "b") as door:
        client = served.client("auditor")
        with client.stream("GET", "/v1/events") as first:
            door.record("kiosk", "one")
            local.context.record("kiosk", "two", outcome="error")
            heard = events(first.iter_lines())
            (id, one), (_, two) = next(heard), next(heard)
            assert {one["reason"], two["reason"]} == {"one", "two"}
            with client.stream("GET", "/v1/events", headers={"Last-Event-ID": id}) as second:
                resumed = events(second.iter_lines())
                assert next(resumed)[1] == two
                assert client.get("/v1/events").status_code == 429
                local.engine.tokens.remove("auditor-1")
                door.record("kiosk", "too late")
                assert "too late" not in repr([*heard, *resumed])
        assert client.get("/v1/people").status_code == 401
