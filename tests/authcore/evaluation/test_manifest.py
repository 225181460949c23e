import pytest

from authcore import InputError
from authcore.evaluation.manifest import Manifest


@pytest.fixture
def read(tmp_path):
    for name in ("a1.hea", "a2.edf", "a3.edf", "b1.edf"):
        (tmp_path / name).touch()

    def write_and_read(text, **options):
        (tmp_path / "manifest.csv").write_bytes(text.encode("utf-16"))
        return Manifest.read(tmp_path / "manifest.csv", **options)

    return write_and_read


def test_a_spreadsheets_manifest_may_name_a_record_without_its_ending(read):
    manifest = read("Study 1\r\n;;\r\nPerson;Path;Session\r\nA;a1;1\r\nB;.\\b1.edf;1\r\nA;a2.edf;2")
    assert [row.path.name for row in manifest.enrollments] == ["a1.hea", "b1.edf"]
    assert [(row.person, row.session) for row in manifest.probes] == [("A", "2")]


def test_one_blank_session_is_refused_since_it_would_count_as_another_day(read):
    rows = "path,person,session\na1,A,{}\nb1.edf,B,\na2.edf,A,\n"
    assert len(read(rows.format("")).probes) == 1
    with pytest.raises(InputError, match="line 3 has no session"):
        read(rows.format(1))


@pytest.mark.parametrize("stray", ["\x1b[0m", "\u200b"])
def test_an_invisible_character_does_not_make_another_person(read, stray):
    with pytest.raises(InputError, match="line 4 has an invisible character in its person"):
        read(f"path,person,session\na1,A,1\nb1.edf,B,1\na2.edf,A{stray},1\n")


ROLES = "path,person,session,role\na1,A,1,{}\na2.edf,A,1,{}\na3.edf,A,2,{}\nb1.edf,B,1,{}\n"


@pytest.mark.parametrize(
    ("roles", "options", "references"),
    [
        ("nurse nurse nurse cook", {}, ["a1", "b1.edf"]),
        ("nurse nurse nurse cook", {"enroll_sessions": 1}, ["a1 a2.edf", "b1.edf"]),
        ("probe Enroll enrol probe", {}, ["a2.edf a3.edf"]),
        ("probe probe probe probe", {"all_pairs": True}, ["a1", "a2.edf", "a3.edf", "b1.edf"]),
    ],
)
def test_what_is_enrolled(read, roles, options, references):
    manifest = read(ROLES.format(*roles.split()), **options)
    assert [" ".join(row.key for row in rows) for rows in manifest.references] == references


@pytest.mark.parametrize(
    ("roles", "options", "words"),
    [
        ("enroll prob probe enroll", {}, "line 3 has no known role"),
        ("enroll probe probe enroll", {"enroll_sessions": 1}, "drop --enroll-sessions"),
        ("probe probe probe probe", {}, "at least two people"),
        ("a a a a", {"enroll_sessions": 2}, "a later session"),
        ("a a a a", {"enroll_sessions": 1, "all_pairs": True}, "without --all-pairs"),
    ],
)
def test_protocol_that_cannot_be_followed_is_explained(read, roles, options, words):
    with pytest.raises(InputError, match=words):
        read(ROLES.format(*roles.split()), **options)


@pytest.mark.parametrize(
    ("later", "earlier", "order"),
    [
        ("13/05/2030", "01/05/2030", ["a3.edf", "a2.edf"]),
        ("02.05.2030", "03.04.2030", ["a3.edf", "a2.edf"]),
        ("2 May 2030", "3 April 2030", ["a3.edf", "a2.edf"]),
        ("02/05/2030", "03/04/2030", ["a2.edf", "a3.edf"]),
    ],
)
def test_respelled_dates_order_the_sessions_unless_they_read_two_ways(read, later, earlier, order):
    rows = f"a1,A,{earlier}\nb1.edf,B,{earlier}\na2.edf,A,{later}\na3.edf,A,{earlier}\n"
    sessions = read(f"path,person,session\n{rows}").sessions_of("A")
    assert [session[0].key for session in sessions] == order
