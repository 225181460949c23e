import dataclasses
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from authcore import InputError, Refused
from authcore.policy.audit_filter import AuditFilter


def rest(pages, cursor, limit, **wanted):
    found = []
    while True:
        page = pages.page(AuditFilter(**wanted), cursor, limit)
        assert len(page.entries) <= limit
        found, cursor = found + [entry for entry, _ in page.entries], page.next
        if not page.more:
            return found, cursor


def test_no_entry_is_skipped_or_repeated_while_devices_write_into_the_past(bench, tmp_path):
    def write(number):
        chance = random.Random(number)
        with bench.other_device(tmp_path / str(number)) as device:
            erratic = dataclasses.replace(device, clock=lambda: bench.time - chance.randrange(3))
            for count in range(25):
                erratic.record("kiosk", f"{number} {count}")

    pages, found = bench.engine.audit, []
    cursor = pages.end()
    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(write, number) for number in range(3)]
        while not all(writer.done() for writer in writers):
            more, cursor = rest(pages, cursor, 4)
            found += more
    assert [writer.result() for writer in writers] == [None] * 3
    reasons = [entry["reason"] for entry in found + rest(pages, cursor, 4)[0]]
    for number in "012":
        assert [r for r in reasons if r[0] == number] == [f"{number} {n}" for n in range(25)]


@pytest.mark.parametrize(
    "wanted", [{}, {"person": "a"}, {"outcome": "error"}, {"since": "2031-03-03 14:00"},
               {"until": "2031-03-03 14:00"}, {"door": "MAIN", "since": "today"}]
)  # fmt: skip
def test_pages_hold_what_the_list_does(local, monkeypatch, wanted):
    monkeypatch.setattr("authcore.admin.audit._MOST_SKIMMED", 3)
    local.enroll("a")
    for hour in range(9):
        local.time += 3600
        local.context.record("kiosk", outcome="done" if hour % 4 else "error")
    assert rest(local.engine.audit, "", 2, **wanted)[0] == local.entries(**wanted) != []


def test_each_entry_s_own_cursor_resumes_just_after_it(local):
    for _ in range(3):
        local.context.record("kiosk")
    entries = local.engine.audit.page(AuditFilter(), "", 10).entries
    for place, (_, cursor) in enumerate(entries, 1):
        assert rest(local.engine.audit, cursor, 10)[0] == local.entries()[place:]


def test_cursor_from_before_a_restore_or_made_up_is_refused(local, tmp_path):
    local.engine.store.back_up(tmp_path / "backup")
    cursor = local.engine.audit.end()
    local.engine.store.check_backup(tmp_path / "backup").apply(local.time)
    with pytest.raises(Refused, match="restored"):
        local.engine.audit.page(AuditFilter(), cursor, 1)
    with pytest.raises(InputError):
        local.engine.audit.page(AuditFilter(), "9" * 30, 1)
