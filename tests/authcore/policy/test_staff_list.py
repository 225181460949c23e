import csv
import dataclasses
import io

import pytest

from authcore import InputError, Refused
from authcore.store import people


@pytest.fixture
def load(local, tmp_path):
    def imported(text, **how):
        (tmp_path / "staff.csv").write_text(text)
        return local.engine.staff.import_file(tmp_path / "staff.csv", **how)

    return imported


def everyone(site, *fields):
    return {
        each.person.name: tuple(each.to_json(site.roster.zone)[field] for field in fields)
        for each in site.roster.everyone()
    }


def test_update_goes_by_employee_id_and_namesakes_stay_apart(local, load):
    head = "Employee No.,First Name,Surname,Card ID,Manager ID\n"
    done = load(head + "003,Wei,Li,30,9\n7,Wei,Li,70,9\n9,Ann,Lee,90,\n")
    assert (done.added, done.ignored_columns) == (
        ["Wei Li", "Wei Li (7)", "Ann Lee"],
        ["manager id"],
    )
    local.enroll("Ann Lee")
    later = head + "7,Wei,Li,30,\n9,Ann,Roy,90,\n3,Wei,Li,70,\n"
    before, entries = everyone(local, "badge"), local.entries()
    preview = load(later, update=True, dry_run=True)
    assert (everyone(local, "badge"), local.entries()) == (before, entries)
    assert load(later, update=True) == dataclasses.replace(preview, dry_run=False)
    assert everyone(local, "employee_id", "badge", "status") == {
        "Ann Roy": ("9", "90", "active"),
        "Wei Li": ("003", "70", "awaiting enrolment"),
        "Wei Li (7)": ("7", "30", "awaiting enrolment"),
    }
    renamed = local.entries(person="Ann Roy")[-1]["changes"]
    assert renamed == [{"field": "name", "from": "Ann Lee", "to": "Ann Roy"}]
    assert load(later, update=True).unchanged == 3


def test_two_people_can_swap_names_and_no_code_follows_a_name(local, load):
    load("id,name\n1,a\n2,b\n")
    code, _ = local.engine.invite("a")
    load("id,name\n1,b\n2,a\n", update=True)
    assert everyone(local, "employee_id") == {"a": ("2",), "b": ("1",)}
    assert local.engine.invitation(code) is None


def test_someone_without_an_id_is_found_by_name_but_never_guessed(local, load):
    local.enroll("Wei Li")
    with pytest.raises(InputError, match="--update"):
        load("id,name\n1,Wei Li\n")
    with pytest.raises(InputError, match="--employee-id"):
        load("id,name\n1,Wei Li\n2,Wei Li\n", update=True)
    load("id,name\n1,Wei Li\n", update=True)
    assert everyone(local, "employee_id", "status") == {"Wei Li": ("1", "active")}
    with pytest.raises(InputError, match="line 3: The ID 1 is on line 2"):
        load("id,name\n1,Wei Li\n1,Bo\n", update=True)


def test_leavers_are_disabled_but_not_visitors_nor_most_of_the_site(local, load):
    rows = [f"{n},p{n},Active\n" for n in range(20)]
    head = "staff id,name,status\n"
    load(head + "".join(rows))
    local.roster.add("visitor")
    with pytest.raises(Refused, match="17 of 20"):
        load(head + "".join(rows[:3]), update=True, disable_missing=True)
    done = load(head + "".join(rows[2:]) + "1,p1,Terminated", update=True, disable_missing=True)
    assert (done.disabled, [change.name for change in done.changed]) == (["p0"], ["p1"])
    assert "still disabled: p0, p1" in load(head + "".join(rows), update=True).warnings[0]
    off = [name for name, status in everyone(local, "status").items() if status == ("disabled",)]
    assert off == ["p0", "p1"]


def test_an_empty_cell_lifts_no_limit_and_each_widening_is_named(local, load):
    local.engine.groups.add("lab")
    head = "name,groups,doors,hours,starts,expires,disabled\n"
    load(head + "a,lab,main,Mon 08:00-09:00,2032-01-01,2033-01-01,yes\n")
    kept = load(head + "a,,,,,,\n", update=True)
    assert (kept.unchanged, sum("lifts no limit" in w for w in kept.warnings)) == (1, 5)
    narrower = load(head + "a,none,main,Mon 08:30-09:00,2032-02-01,2032-12-01,yes\n", update=True)
    assert narrower.changed[0].wider == []
    lifted = load(head + "a,any,any,any,any,any,no\n", update=True)
    assert "a (disabled, doors, groups, hours, starts, expires)" in lifted.warnings[0]
    assert "b will have access to every door" in load("name\nb\n").warnings[0]
    load("name\nc\n", groups="LAB")
    assert local.roster.get("c").person.groups == ("lab",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,hours\na,Mon-Fri 9:00-5:00\n", "line 2: The hours 09:00-05:00 would run all night"),
        ("name,badge,\na,1,2031-06-30\n", "line 2: '2031-06-30' stands in column 3, whose head"),
        ("name,,badge\na,30 Jun 2031,1\n", "heading is blank"),
        ("name,groups\na,labb\n", "no group called labb"),
        ("name,end date\na,01/02/2032\n", "not a date"),
        ("name,start date\na,01/02/2032\n", "not a date"),
        ("name,expires\na,13/02/2032\nb,02/13/2032\n", "not a date"),
        ("name,employee id\na,1.23E+11\n", "in full"),
        ("name,door,doors\na,main,\n", "both give the doors"),
        ("name\na\na\n", "line 3: a is already on line 2"),
    ],
)
def test_what_could_widen_access_is_refused_with_its_cause(local, load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)
    assert local.engine.people() == []


def test_hr_dates_are_read_where_the_column_settles_their_order(local, load):
    load("name,hire date,end date\na,3/4/2019,1/2/2032\nb,,12/31/2032\n")
    assert everyone(local, "starts", "expires")["a"] == (
        "2019-03-04T00:00:00+00:00",
        "2032-01-02T23:59:59+00:00",
    )


def test_unknown_door_and_lost_badge_get_a_warning(local, load):
    assert "did you mean main?" in load("name,badge,doors\na,5,mian\n").warnings[0]
    local.roster.lose_badge("a", new="6")
    assert "a lost" in load("name,badge\na,5\n", update=True).warnings[-1]
    assert local.roster.get("a").person.badge == "6"


def test_a_name_that_may_be_someone_elses_gets_a_warning(local, load):
    local.enroll("Anna O'Neil")
    assert "(Anna O'Neil)" in load('name\n"O’NEIL, Ánna"\n', dry_run=True).warnings[0]
    load("id,name\n1009,Anna O'Neil\n", update=True)
    assert "renamed altogether" in load('id,name\n"1,009",Bo Berg\n', update=True).warnings[0]


def test_update_keeps_a_change_that_was_made_while_it_was_prepared(local, load, monkeypatch):
    load("id,name\n1,a\n")
    transaction, meanwhile = local.context.store.transaction, [{"disabled": True}]

    def interrupted(mode):
        if mode == "exclusive" and meanwhile:
            local.roster.set("a", **meanwhile.pop())
        return transaction(mode)

    monkeypatch.setattr(local.context.store, "transaction", interrupted)
    load("id,name\n1,b\n", update=True)
    assert everyone(local, "status") == {"b": ("disabled",)}


def test_export_is_inert_and_reads_back_unchanged(local, load):
    local.engine.groups.add("=lab")
    local.roster.add("=cmd|' /C calc'!A0", groups="=lab", doors="-1, @b", employee_id="007")
    local.roster.add("# 1; +2", groups="none", expires="2032-01-01 08:30", starts="2031-06-01")
    local.roster.add('O\'Neil, "Jo" 李', hours="Mon 08:00-09:00; Tue 22:00-06:00", badge="de:ad")
    local.roster.set("# 1; +2", disabled=True)
    exported = local.engine.staff.export().decode()
    cells = [cell for row in csv.reader(io.StringIO(exported)) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert load(exported, update=True).unchanged == 3
    for name in local.engine.people():
        local.engine.remove(name)
    load(exported)
    assert local.engine.staff.export().decode() == exported


def test_stored_all_night_hours_survive_an_update(local, load):
    with local.context.store.transaction("exclusive") as tx:
        people.add(tx, [people.Person("a", 0, hours="Mon-Fri 9:00-5:00")])
    assert load(local.engine.staff.export().decode(), update=True).unchanged == 1
