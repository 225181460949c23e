import contextlib
import datetime
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, read_rows, read_text

TABLE = "name,badge\nJosé,1\nKim,\n"


@pytest.mark.parametrize(
    "data",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        TABLE.replace("\n", "\r\n").encode("cp1252"),
        TABLE.replace("\n", "\r").replace(",", "\t").encode(),
        'sep=;\nStaff, by badge\n;\n Name ;BADGE;;\n"José"; 1;;\n;;\n# a remark\nKim'.encode(),
    ],
)
def test_rows_read_alike_however_they_were_saved(tmp_path, data):
    (tmp_path / "t").write_bytes(data)
    rows = [row for _, row in read_rows(tmp_path / "t", ["name"])]
    assert rows == [{"name": "José", "badge": "1"}, {"name": "Kim", "badge": ""}]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,hours\na,Mon,Tue 08:00-09:00\n", "line 2 has more cells"),
        ('name,badge\n"a,1\nb,2\n', "quote"),
        ("name,badge,badge\na,1,2\n", "two columns named badge"),
        ("Staff list\nwho;badge\na;1\n", r"no column named name \(its header has who, badge\)"),
    ],
)
def test_unclear_table_is_refused(tmp_path, text, words):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=words):
        read_rows(tmp_path / "t", ["name"])


@given(
    st.binary(max_size=60) | st.text('a,;"\n\t #', max_size=40).map(lambda t: f"name\n{t}".encode())
)
def test_any_bytes_give_rows_or_a_clear_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert all("name" in row for _, row in read_rows(path, ["name"]))


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_workbook_gives_its_cells_as_unambiguous_text(tmp_path):
    staff = [
        ["Staff report"],
        [],
        [None, "Name", "Badge\nno.", "Expires"],
        [None, "José", 12345678901, datetime.date(2030, 2, 1)],
        [None, 'Kim "K", Jr\nII', "007", datetime.datetime(2030, 2, 1, 17, 30)],
        [None, "Lee", "#N/A", "=TODAY()"],
    ]
    save_workbook(tmp_path / "t", Cover=[["Confidential"]], Staff=staff, Left=[["name"], ["Al"]])
    unread = []

    assert read_rows(tmp_path / "t", ["name"], on_unread_sheet=unread.append) == [
        (4, {"name": "José", "badge no.": "12345678901", "expires": "2030-02-01"}),
        (5, {"name": 'Kim "K", Jr\nII', "badge no.": "007", "expires": "2030-02-01 17:30:00"}),
        (6, {"name": "Lee", "badge no.": "#N/A", "expires": "#FORMULA!"}),
    ]
    assert unread == ["Left"]


def test_an_error_cell_is_never_read_as_empty_where_that_matters(tmp_path):
    cells = '<table:table-cell office:value-type="string"><text:p>name</text:p></table:table-cell>'
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        rows = f"<table:table-row>{cells}</table:table-row>"
        book.writestr("content.xml", f'<table:table table:name="Staff">{rows}</table:table>')
    assert read_rows(tmp_path / "t.ods", ["name"]) == []
    with pytest.raises(InputError, match=r"#N/A cannot be told.*\.xlsx or CSV"):
        read_rows(tmp_path / "t.ods", ["name"], require_error_cells=True)


def test_merged_cell_counts_in_each_row_and_a_hidden_sheet_in_none(tmp_path):
    rows = [["name", "doors"], ["a", "lab"], ["b"]]
    book = save_workbook(tmp_path / "t", Old=[["name"], ["c"]], Staff=rows)
    book["Old"].sheet_state, book.active = "hidden", 1
    book["Staff"].merge_cells("B2:B3")
    book.save(tmp_path / "t")
    assert [row["doors"] for _, row in read_rows(tmp_path / "t", ["name"])] == ["lab", "lab"]


def test_caller_learns_of_cells_under_a_blank_heading(tmp_path):
    (tmp_path / "csv").write_text("first,,last\na,,b\nc,2030-01-01,d\n")
    rows = [["first", None, "last"], ["a", None, "b"], ["c", datetime.date(2030, 1, 1), "d"]]
    save_workbook(tmp_path / "book", Staff=rows)
    found = []
    for path in tmp_path.iterdir():
        read_rows(
            path,
            ["name"],
            is_header=lambda names: "last" in names,
            on_unnamed_cell=lambda *cell: found.append(cell),
        )
    assert found == [(3, 2, "2030-01-01")] * 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: "name\n" + "a\n" * 200_001,
        lambda: "name\n" + "\n" * 2_000_000,
        lambda: "name" + "," * 5000 + "\n" + "a\n" * 5000,
        lambda: "name\n" + "a" * 49 * 2**20,
    ],
)
def test_list_past_a_limit_is_refused_with_that_limit(tmp_path, make):
    (tmp_path / "t").write_text(make())
    with pytest.raises(InputError, match="the limit of"):
        read_rows(tmp_path / "t", ["name"])


def test_workbook_that_would_fill_the_memory_is_refused(tmp_path):
    book = save_workbook(tmp_path / "corner", Staff=[["name"], ["a"]])
    book["Staff"]["XFD1048576"] = 1
    book.save(tmp_path / "corner")
    with zipfile.ZipFile(tmp_path / "bomb", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bomb:
        bomb.writestr("xl/workbook.xml", bytes(129 * 2**20))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="past the limit"):
            read_rows(path, ["name"])


@pytest.mark.parametrize(
    "name", ["\u200eAna", "Büro 👩\u200d🔬", "Tür №2", "李雷", "Zoe\u0308", "Ян"]
)
def test_utf_8_is_read_as_such_however_short(tmp_path, name):
    for text in (f"{name}\n", f"name\n{name}\n", f'[site]\ndoor = "{name}"\n'):
        (tmp_path / "short").write_text(text, encoding="utf-8")
        assert read_text(tmp_path / "short") == text
