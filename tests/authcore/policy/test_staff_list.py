import csv
import dataclasses
import io

import pytest

from authcore import InputError, Refused
from authcore.errors import UnclearStaffList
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
        ["Manager ID"],
    )
    assert done.to_json()["ignored_columns"] == ["manager id"]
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
    code, _ = local.engine.invite(local.roster.add("Wei Li").person.name)
    with pytest.raises(InputError, match="--update"):
        load("id,name\n1,Wei Li\n")
    with pytest.raises(InputError, match="--employee-id"):
        load("id,name\n1,Wei Li\n2,Wei Li\n", update=True)
    load("id,name\n1,Wei Li\n", update=True)
    assert everyone(local, "employee_id", "status") == {"Wei Li": ("1", "awaiting enrolment")}
    assert local.engine.invitation(code) is None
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
    assert "every door at any time: b" in load("name\nb\n").warnings[0]
    load("name\nc\n", groups="LAB")
    assert local.roster.get("c").person.groups == ("lab",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,hours\na,Mon-Fri 9:00-5:00\n", "line 2: The hours 09:00-05:00 would run all night"),
        ("name,badge,\na,1,2031-06-30\n", "line 2: '2031-06-30' stands in column 3, whose head"),
        ("name,,badge\na,30 Jun 2031,1\n", "heading is blank"),
        ("name,,badge\na,Terminated,1\n", "heading is blank"),
        ("name,Doors\na,#N/A\n", "line 2: The column Doors holds the spreadsheet error #N/A"),
        ("name,Badge Issued\na,2020-01-06\n", "unknown column 'Badge Issued' holds dates"),
        ("name,door access\na,no\n", "holds yes and no"),
        ("name,Release Date\na,45382\n", "holds dates"),
        ("name,groups\na,labb\n", "no group called labb"),
        ("name,end date\na,01/02/2032\n", "not a date"),
        ("name,start date\na,01/02/2032\n", "not a date"),
        ("name,expires\na,13/02/2032\nb,02/13/2032\n", "not a date"),
        ("name,employee id\na,1.23E+11\n", "in full"),
        ("name,Door,DOORS\na,main,\n", "DOORS and Door both give the doors"),
        ("name,Team,TEAM\na,x,y\n", "two columns named Team"),
        ("Who,Badge\na,1\n", "its header has Who, Badge"),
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
    assert "lost by a" in load("name,badge\na,5\n", update=True).warnings[-1]
    assert local.roster.get("a").person.badge == "6"


def test_a_name_that_may_be_someone_elses_gets_a_warning(local, load):
    local.enroll("Anna O'Neil")
    assert "(Anna O'Neil)" in load('name\n"O’NEIL, Ánna"\n', dry_run=True).warnings[0]


def test_enrolled_namesake_takes_a_rows_id_only_once_that_is_confirmed(local, load):
    local.enroll("Ana Reed")
    with pytest.raises(InputError, match="people set NAME --employee-id 7"):
        load("id,name,badge\n7,Ana Reed,70\n", update=True)
    assert everyone(local, "employee_id", "badge") == {"Ana Reed": (None, None)}
    local.roster.set("Ana Reed", employee_id=7)
    load("id,name,badge\n7,Ana Reed,70\n", update=True)
    assert everyone(local, "employee_id", "badge") == {"Ana Reed": ("7", "70")}


def test_reused_id_never_renames_someone_enrolled_but_a_new_surname_does(local, load):
    load("id,name\n1009,Dr Ana M. Reed\n")
    local.enroll("Dr Ana M. Reed")
    for other in ("Bo Lund", "Bo Reed", "Dr Bo M. Lund", "Reed, Bo", "Bo Ana"):
        with pytest.raises(InputError, match=r"belongs to Dr Ana M. Reed.*people set"):
            load(f'id,name\n"1,009","{other}"\n', update=True)
    for same in ("Ana Roy", "ROY, Ána", "Lund, Ana", "Ana Lund-Berg", "Berg Lund Ana"):
        load(f'id,name\n1009,"{same}"\n', update=True)
        assert everyone(local, "status") == {same: ("active",)}


def with_access(site):
    return [name for name, (status,) in everyone(site, "status").items() if "awaiting" in status]


@pytest.mark.parametrize(
    ("heading", "staying", "gone"),
    [
        ("EmploymentStatus", "Active", "Voluntarily Terminated"),
        ("Employment Status", "Full-Time", "Terminated for Cause"),
        ("Status [READ ONLY]", "Active", "Suspended"),
        ("Enabled", "TRUE", "FALSE"),
        ("accountEnabled", "1", "0"),
        ("Termd", "0", "1"),
        ("Terminated", "", "2024-03-01"),
        ("Expiration date", "2099-01-01", "2024-03-01"),
        ("terminationDate", "0000-00-00", "2024-03-01"),
        ("AccountExpirationDate", "", "3/31/2024 12:00:00 AM"),
        ("Badge expiry", "99991231", "20240331"),
        ("Date de sortie", "", "31/03/2024"),
        ("Datum uit dienst", "NULL", "31-03-2024"),
        ("Gültig bis", "31.12.9999", "31.03.2024 00:00"),
        ("Contract end,Exit date", "2099-01-01,", "2099-01-01,2024-03-01"),
        ("Status,Active", "Active,yes", "Active,no"),
        ("Standard Hours,Status", "40,Active", "37.5,Inactive"),
    ],
)
def test_leaver_has_no_access_however_hr_writes_it(local, load, heading, staying, gone):
    load(f"Name,{heading}\nAna,{staying}\nBo,{gone}\n")
    assert with_access(local) == ["Ana"]


def test_hr_systems_own_exports_need_no_flags(local, data):
    lists = sorted((data / "staff").glob("*.csv"))
    assert lists
    for path in lists:
        local.engine.staff.import_file(path)
        assert with_access(local) == ["Ana Reed"]
        local.engine.remove("Ana Reed")
        local.engine.remove("Bo Lund")


@pytest.mark.parametrize(
    ("staying", "gone", "field"),
    [
        ("", "2024-03-01", "expires"),
        ("", "1 March 2024", "expires"),
        ("Active", "Left", "status"),
        ("Y", "N", "status"),
        ("0", "1", "left"),
        ("Mon-Sun 00:00-24:00", "Mon 01:00-02:00", None),
    ],
)
def test_unknown_column_that_could_limit_access_stops_until_it_is_settled(
    local, load, staying, gone, field
):
    text = f"Name,Zed  Col,Team,Floor\nAna,{staying},Sales,1\nBo,{gone},Lab,2\n"
    with pytest.raises(UnclearStaffList, match=r"(?s)--column .*--ignore-column 'Zed") as error:
        load(text)
    assert (error.value.headings, local.engine.people()) == (["Zed  Col"], [])
    assert load(text, ignore_columns=["Zed col"], dry_run=True).added == ["Ana", "Bo"]
    if field:
        assert load(text, columns={"ZED COL": field}).ignored_columns == ["Team", "Floor"]
        assert with_access(local) == ["Ana"]


def test_unknown_status_stops_until_it_is_settled(local, load):
    text = "name,status\nAna,On leave\nBo,Not terminated\n"
    with pytest.raises(UnclearStaffList, match=r"(?s)Not terminated, On leave.*--status"):
        load(text)
    load(text, statuses={"on leave": "active", "Not terminated": "disabled"})
    assert with_access(local) == ["Ana"]


def test_name_may_be_in_any_column_or_two(load):
    assert load("Wer,Team\nAna,x\n", columns={"wer": "name"}).added == ["Ana"]
    assert load("Name;Vorname\nLund;Bo\n").added == ["Bo Lund"]
    assert load("Name;First name\nCy Roy;Cy\n").added == ["Cy Roy"]
    with pytest.raises(InputError, match="No column is headed 'bis'"):
        load("name\nDi\n", columns={"Bis": "expires"})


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
    for name in ("=quoted", "'=quoted", "''=quoted", "a;'+b", "#N/A", "'#x", "'t Hart"):
        local.roster.add(name)
    local.roster.set("# 1; +2", disabled=True)
    exported = local.engine.staff.export().decode()
    cells = [cell for row in csv.reader(io.StringIO(exported)) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert load(exported, update=True).unchanged == 10
    for name in local.engine.people():
        local.engine.remove(name)
    load(exported)
    assert local.engine.staff.export().decode() == exported


def test_stored_all_night_hours_survive_an_update(local, load):
    with local.context.store.transaction("exclusive") as tx:
        people.add(tx, [people.Person("a", 0, hours="Mon-Fri 9:00-5:00")])
    assert load(local.engine.staff.export().decode(), update=True).unchanged == 1
