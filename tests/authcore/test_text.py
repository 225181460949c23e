import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, read_rows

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
        ("who\na\n", "no header row"),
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
