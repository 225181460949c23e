import csv

from authcore.tui.console import audit_page


async def test_filters_apply_to_the_list_and_to_the_export(console, local, tmp_path):
    local.enroll("Ada", "Bo")
    local.visit("Ada")
    local.time += 86400
    local.visit("Ada")
    local.visit("Bo")
    local.visit("Bo", claimed="Ada")
    async with console() as operator:
        await operator.press("f5", then=["─ 7 entries", "✓ The chain is intact: 7 entries"])
        await operator.submit("Eve", then="Nobody is called Eve")
        await operator.submit("Ada", then="─ 4 entries")
        await operator.press("tab", "enter", "down", "enter", then="─ 2 entries")
        await operator.press("tab")
        await operator.submit("tomorrow", then="is not a date")
        await operator.submit("2031-03-04", then="─ 1 entry")
        await operator.press("ctrl+s", then="Export the audit")
        await operator.press("enter")
        await operator.is_told("Wrote ")
        await operator.press("escape", then="─ 7 entries")
    (row,) = csv.DictReader((tmp_path / "audit.csv").read_text().splitlines())
    assert (row["person"], row["outcome"], row["time"][:10]) == ("Ada", "accept", "2031-03-04")


async def test_older_entries_come_at_the_end_and_a_broken_chain_shows(console, local, monkeypatch):
    monkeypatch.setattr(audit_page, "_AT_FIRST", 4)
    for number in range(5):
        local.context.record("note", f"number {number}")
    async with console() as operator:
        await operator.press("f5", then=["The newest 4 entries", "intact"])
        await operator.press("pagedown", then=["─ 6 entries", "init"])
        await operator.rests()
        local.execute("DELETE FROM audit WHERE sequence = 3")
        await operator.press("ctrl+r", then=["✗ The chain is BROKEN", "removed"])


async def test_door_shows_filters_and_reports_who_came_in(console, local):
    local.enroll("Ada", "Bo")
    local.visit("Bo")
    local.configure("site", door="cellar")
    local.configure("policy", doors_open_for="any", factors=[])
    local.visit("Ada")
    local.time += 86400
    async with console() as operator:
        await operator.press("f5", then=["─ 6 entries", "cellar  ", "main  "])
        await operator.click("#door")
        await operator.submit("Cellar", then="─ 2 entries")
        await operator.press("ctrl+t", then="0 entries at Cellar on 2031-03-04")
        await operator.press("left", then=["1 entry at Cellar on 2031-03-03", "12:00  12:00"])
