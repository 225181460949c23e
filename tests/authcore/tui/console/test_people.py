import json

from textual import events

from authcore.policy.person import Person
from authcore.store import people


def add(local, *names, **details):
    with local.context.store.transaction("exclusive") as tx:
        people.add(tx, [Person(name, local.time, **details) for name in names])


async def pick(operator, key, then=()):
    await operator.press("enter", then="Remove for good")
    await operator.press(key, then=then)


async def test_search_ignores_case_and_accents_and_finds_a_padded_badge(console, local):
    add(local, "José Álvarez", *(f"Person {number:04}" for number in range(3000)))
    local.roster.set("Person 2999", badge="77123")
    async with console() as operator:
        await operator.press("f4", then="3,001 people")
        await operator.press("pagedown", "pagedown", "down", then="▸ Person 0034")
        await operator.type("alvarez JOSE")
        await operator.sees("1 of 3,001", "▸ José Álvarez")
        await operator.type("0000077123")
        await operator.sees("▸ Person 2999", "77123")
        await operator.type("zzz")
        await operator.press("enter", then="Nobody matches")
        await operator.press("escape", then="▸ José Álvarez")


async def test_edit_exempt_disable_and_export(console, local, ada, tmp_path):
    async with console() as operator:
        await operator.press("f4", then="▸ Ada")
        await pick(operator, "x", then="Exempt Ada")
        await operator.submit("2031-03-09", then="needs both a badge and a PIN")
        await operator.press("escape")
        await operator.rests()
        await pick(operator, "e", then="Edit Ada")
        for text in ("0042", "2468", "2468", "2031-12-31", "main, lab"):
            await operator.type(text)
            await operator.press("down")
        await operator.submit("whenever", then="cannot be read")
        assert local.roster.get("Ada").person.badge is None
        await operator.submit("Mon-Fri 08:00-18:00")
        await operator.is_told("Saved Ada")
        await operator.sees("main, lab", "2031-12-31", "Mon-Fri 08:00-18:00")
        await pick(operator, "x", then="Exempt Ada")
        await operator.submit("2031-03-09", then="exempt until 2031-03-09")
        await operator.rests()
        assert local.visit("Ada", badge="42", pin="2468").reason.startswith("exempt")
        await pick(operator, "p", then="Clear the PIN")
        await operator.press("right", "enter")
        await operator.is_told("no PIN")
        await pick(operator, "d", then="Disable Ada?")
        await operator.press("right", "enter", then="✗ disabled")
        await operator.rests()
        (tmp_path / "Ada.json").write_text("precious")
        await pick(operator, "o", then="Export Ada")
        await operator.press("enter", then="exists")
        await operator.submit("hers.json")
        await operator.is_told("hers.json")
    assert (tmp_path / "Ada.json").read_text() == "precious"
    exported = json.loads((tmp_path / "hers.json").read_text())
    assert (exported["status"], exported["badge"], exported["has_pin"]) == ("disabled", "42", False)


async def test_lock_made_at_a_door_shows_by_itself_and_is_cleared(console, local):
    local.enroll("Ada")
    add(local, "Bo")
    async with console((140, 40)) as operator:
        await operator.press("f4", then=["▸ Ada", "enroll"])
        for _ in range(5):
            local.visit("Eve", claimed="Ada")
        await operator.sees("locked for 30 s more", "5 in a row", "✗ reject")
        await operator.press("tab", "enter", then="awaiting enrolment")
        await operator.press("down", "down", "down", "enter", then="1 of 2 people")
        await pick(operator, "u", then="0 of 2 people")
    assert local.roster.get("Ada").lockout.failures == 0


async def test_removal_needs_more_than_enter_and_works_by_mouse(console, local):
    add(local, "Ada", "Bo")
    async with console() as operator:
        await operator.press("f4", then="▸ Ada")
        await pick(operator, "r", then="Remove Ada?")
        await operator.press("enter")
        await operator.rests()
        assert local.engine.people() == ["Ada", "Bo"]
        await operator.click(".list", offset=(5, 3), times=2, then="Remove for good")
        await operator.press("r", then="Remove Bo?")
        await operator.click("#submit", then="1 person")
    assert local.engine.people() == ["Ada"]


async def test_import_lists_bad_rows_and_the_imported_can_be_enrolled(
    console, playing, local, tmp_path
):
    playing("first", speed=1000)
    (tmp_path / "staff.csv").write_text("name,badge,hours\nAda,1,\nBo,1,\nCy,3,often\n")
    async with console() as operator:
        await operator.press("f4", then="Nobody yet")
        await operator.press("ctrl+o", then="staff.csv")
        await operator.submit("staff", then=["line 3", "line 4"])
        assert local.engine.people() == []
        (tmp_path / "staff.csv").write_text("name,badge\nAda,1\nBo,2\n")
        await operator.press("enter", then=["2 people added", "add      Bo"])
        assert local.engine.people() == []
        await operator.press("enter", then=["─ 2 people", "awaiting enrolment"])
        await operator.rests()
        await pick(operator, "a", then="Does Ada agree?")
        await operator.press("enter", then="they choose")
    assert local.roster.get("Ada").person.badge == "1"


async def test_import_asks_about_an_unknown_column_and_status(console, local, tmp_path):
    rows = "name,status,Zork\nAda,Active,2040-01-31\nBo,Frobbed,2040-01-31\n"
    (tmp_path / "staff.csv").write_text(rows)
    async with console() as operator:
        await operator.press("f4", then="Nobody yet")
        await operator.press("ctrl+o", then="staff.csv")
        await operator.submit("staff", then="What is the column Zork?")
        await operator.press(operator.key_of("The last day"), then="What is the status")
        await operator.press(operator.key_of("No access"), then="Import this?")
        await operator.press("enter", then="─ 2 people")
    assert local.roster.show("Ada")["expires"].startswith("2040-01-31")
    assert local.roster.get("Bo").person.disabled


async def test_update_that_widens_needs_more_than_enter(console, local, tmp_path):
    for name, id in (("Ada", "1"), ("Bo", "2")):
        local.roster.add(name, employee_id=id, doors="lab", expires="2032-01-01")
    (tmp_path / "staff.csv").write_text("id,name,doors\n1,Ada,any\n")
    async with console() as operator:
        await operator.press("f4", then="▸ Ada")
        local.time += 1  # The list is then older than the clock.
        for keys in (["enter"], ["right", "right", "enter"]):
            assert local.roster.get("Ada").person.doors == ("lab",)
            await operator.press("ctrl+o", then="staff.csv")
            await operator.submit("staff", then=["widens the access of Ada", "missing  Bo"])
            await operator.press(*keys)
            await operator.rests()
    assert (local.roster.get("Ada").person.doors, local.roster.get("Bo").status) == ((), "disabled")


async def test_visitor_codes_and_a_lost_badge(console, local, tmp_path):
    async with console() as operator:
        await operator.press("f4", then="Nobody yet")
        await operator.press("ctrl+t", then="day pass")
        await operator.press("v", then="ends with the day")
        await operator.submit("Vi", then=["at the kiosk", "until 2031-03-03"])
        await operator.press("enter")
        await operator.is_told("visitor is added")
        await operator.press("ctrl+t", then="day pass")
        await operator.press("p", then="Employee ID")
        await operator.type("Ada")
        await operator.press("down", "down")
        await operator.submit("4711")
        await operator.is_told("Added Ada")
        await operator.press("up", then="▸ Ada")
        await pick(operator, "b", then="4711 stops working")
        await operator.submit("4712", then="4712 (lost: 4711)")
        await operator.rests()
        await operator.press("ctrl+t", then="day pass")
        await operator.press("c", then="Valid for")
        await operator.press("enter")
        await operator.is_told("codes.csv")
    codes = [line.split(",")[1] for line in (tmp_path / "codes.csv").read_text().splitlines()[1:]]
    assert [local.engine.invitation(code).name for code in codes] == ["Ada", "Vi"]


async def test_hostile_name_is_text_on_every_screen(console, playing):
    name = "[/bold] [@click=app.quit]José $x \\[ " + "김민수" * 30
    playing("first", speed=1000)
    start = name[:7]
    async with console() as operator:
        await operator.submit(name, then=start)
        await operator.sees("They agree")
        await operator.press("enter", then=[f"Enrolled {start}", "PIN again"])
        await operator.press("escape", then="Test it")
        await operator.until(lambda: "PIN again" not in operator.screen)
        playing("second", operator)
        await operator.press("enter", then=[f"Verifying {start}", "Accepted:"])
        await operator.press("escape", then="Test it")
        await operator.press("escape")
        await operator.rests()
        await operator.press("f4", then=f"▸ {start}")
        await pick(operator, "l", then=["2 entries", start[:5]])
        await operator.press("f4", then=f"▸ {start}")
        await pick(operator, "r", then=f"Remove {start}")
        await operator.click("#submit")
        await operator.is_told(name)


async def test_escape_sequences_never_reach_the_terminal(console, local, tmp_path):
    evil = "a\x1b]0;owned\x07\x1b[2J"
    add(local, evil, doors=(evil,))
    (tmp_path / f"{evil}.csv").write_text(f"name\n{evil}\n")
    async with console() as operator:
        field = operator.app.focused
        field.post_message(events.Paste(evil))
        await operator.press("x", then="x")
        await operator.until(lambda: field.value == "x")
        await operator.press("f4", then=r"▸ a\x1b]0;owned")
        assert "\x1b" not in operator.screen
        await operator.rests()
        await operator.press("ctrl+o", then=r"a\x1b]0;owned\x07\x1b[2J.csv")
        await operator.submit("owned", then="control")
        assert "\x1b" not in operator.screen


async def test_buttons_do_what_their_keys_do(console, local):
    local.enroll("Ada")
    async with console() as operator:
        await operator.press("f4", then="▸ Ada")
        for label, then in (("Edit", "New PIN"), ("Import", "CSV or Excel")):
            await operator.push(label, then)
            await operator.press("escape")
            await operator.rests()
        await operator.push("Add a day", "Does Ada agree?")
        await operator.press("f7", then="Recovery key")
        await operator.push("Recovery key", "Make a recovery key?")
        await operator.press("escape")
        await operator.rests()
        await operator.press("f3", then="Who do they say")
        await operator.push("Identify", "Where does the signal come from?")
        await operator.press(operator.key_of("Another sensor"), then="Installed:")
        await operator.submit("simulated:Ada", then="Identifying")
