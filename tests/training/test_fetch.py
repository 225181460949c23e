import functools
import hashlib
import io
import threading
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from authcore import InputError
from training import corpus
from training.fetch import fetch

# As PhysioNet writes it. Patient 7 is normal on two days, 8 on one, and 9 is ill on one.
TABLE = """ecg_id,patient_id,recording_date,scp_codes,filename_lr
1,7.0,1990-01-01 09:00:00,"{'NORM': 100.0, 'SR': 0.0}",records100/00000/00001_lr
2,7.0,1991-01-01 09:00:00,"{'NORM': 80.0}",records100/00000/00002_lr
3,8.0,1990-01-01 09:00:00,"{'NORM': 100.0}",records100/00000/00003_lr
4,9.0,1990-01-01 09:00:00,"{'IMI': 100.0}",records100/00000/00004_lr
"""
PTBXL = "ptb-xl/1.0.3"
RECORD = "records100/00000/00002_lr.dat"


def publish(folder, files):
    for name, contents in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)
    sums = (f"{hashlib.sha256(contents).hexdigest()} {name}\n" for name, contents in files.items())
    (folder / "SHA256SUMS.txt").write_text("".join(sums))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A small PhysioNet on this computer: its folder, its URL, and the paths asked for."""
    root, asked, packed = tmp_path / "mirror", [], io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in ("A00001.hea", "A00001.mat", "A01002.hea", "A01002.mat"):
            archive.writestr(f"training2017/{name}", name)
    cinc = {"training2017.zip": packed.getvalue(), "REFERENCE-v3.csv": b"A00001,N\nA01002,~\n"}
    publish(root / "challenge-2017/1.0.0", cinc)
    names = [f"records100/00000/0000{n}_lr.{end}" for n in range(1, 5) for end in ("hea", "dat")]
    publish(root / PTBXL, {"ptbxl_database.csv": TABLE.encode(), **{n: n.encode() for n in names}})

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=root)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield root, f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def test_both_data_sets_arrive_as_the_recipe_reads_them(mirror, tmp_path):
    data = tmp_path / "data"
    fetch(data, mirror[1])
    assert [(e.path.read_text(), e.label) for e in corpus.cinc(data)] == [
        ("A00001.hea", "normal"),
        ("A01002.hea", "noisy"),
    ]
    assert (data / "cinc2017/A01/A01002.mat").is_file()
    assert [e.person for e in corpus.ptbxl(data) if e.path.is_file()] == ["7", "7", "8"]
    assert not list(data.rglob("00004_lr.*"))
    assert (data / "ptbxl/manifest.csv").read_text().splitlines() == [
        "path,person,session",
        "records100/00000/00001_lr.hea,7,1990-01-01",
        "records100/00000/00002_lr.hea,7,1991-01-01",
    ]


def test_a_second_run_fetches_only_what_is_damaged(mirror, tmp_path):
    _, url, asked = mirror
    fetch(tmp_path / "data", url)
    (tmp_path / "data/ptbxl" / RECORD).write_text("cut sh")
    asked.clear()
    fetch(tmp_path / "data", url)
    assert [path for path in asked if "SHA256SUMS" not in path] == [f"/{PTBXL}/{RECORD}"]
    assert (tmp_path / "data/ptbxl" / RECORD).read_text() == RECORD


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda folder: (folder / RECORD).write_text("another"), "does not match its checksum"),
        (lambda folder: (folder / RECORD).unlink(), "could not be fetched.*404"),
        (lambda folder: (folder / "SHA256SUMS.txt").write_text("<p>Sign in"), "has no checksum"),
    ],
)
def test_a_file_that_cannot_be_checked_is_not_kept(mirror, tmp_path, spoil, problem):
    root, url, _ = mirror
    spoil(root / PTBXL)
    with pytest.raises(InputError, match=problem):
        fetch(tmp_path / "data", url)
    assert not (tmp_path / "data/ptbxl" / RECORD).exists()
