import functools
import hashlib
import threading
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
PTBXL, CINC = "ptb-xl/1.0.3", "challenge-2017/1.0.0/training"
RECORD = "records100/00000/00002_lr.dat"


def publish(folder, files, listing="SHA256SUMS.txt", algorithm="sha256"):
    """Write the files, and the list of their checksums."""
    sums = []
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        sums.append(f"{hashlib.new(algorithm, text.encode()).hexdigest()}  {name}\n")
    (folder / listing).write_text("".join(sums))


def named(records, suffixes):
    return {record + suffix: record + suffix for record in records for suffix in suffixes}


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A small PhysioNet on this computer: its folder, its URL, and the paths asked for."""
    root, asked = tmp_path / "mirror", []
    cinc = named(["A00/A00001", "A01/A01002"], [".hea", ".mat"])
    publish(root / CINC, cinc, "MD5SUMS", "md5")
    (root / CINC / "REFERENCE-v3.csv").write_text("A00/A00001,N\nA01/A01002,~\n")
    ptbxl = named([f"records100/00000/0000{n}_lr" for n in range(1, 5)], [".hea", ".dat"])
    publish(root / PTBXL, {"ptbxl_database.csv": TABLE, **ptbxl})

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
        ("A00/A00001.hea", "normal"),
        ("A01/A01002.hea", "noisy"),
    ]
    assert (data / "cinc2017/A01/A01002.mat").is_file()
    assert [e.person for e in corpus.ptbxl(data) if e.path.is_file()] == ["7", "7", "8"]
    assert not list(data.rglob("00004_lr.*"))
    assert (data / "ptbxl/manifest.csv").read_text().splitlines() == [
        "path,person,session",
        "records100/00000/00001_lr.hea,7,1990-01-01",
        "records100/00000/00002_lr.hea,7,1991-01-01",
    ]


def test_cinc_may_list_its_checksums_folder_by_folder(mirror, tmp_path):
    root, url, _ = mirror
    publish(root / CINC, {"REFERENCE-v3.csv": "A00001,N\n"}, "MD5SUMS", "md5")
    publish(root / CINC / "A00", named(["A00001"], [".hea", ".mat"]), "MD5SUMS", "md5")
    fetch(tmp_path / "data", url)
    assert [entry.path.read_text() for entry in corpus.cinc(tmp_path / "data")] == ["A00001.hea"]


def test_a_damaged_cinc_recording_is_not_kept(mirror, tmp_path):
    root, url, _ = mirror
    (root / CINC / "A00/A00001.mat").write_text("another")
    with pytest.raises(InputError, match="does not match its checksum"):
        fetch(tmp_path / "data", url)
    assert not (tmp_path / "data/cinc2017/A00/A00001.mat").exists()


def test_a_second_run_fetches_only_what_is_damaged(mirror, tmp_path):
    _, url, asked = mirror
    fetch(tmp_path / "data", url)
    (tmp_path / "data/ptbxl" / RECORD).write_text("cut sh")
    asked.clear()
    fetch(tmp_path / "data", url)
    assert [path for path in asked if "SUMS" not in path and "REFERENCE" not in path] == [
        f"/{PTBXL}/{RECORD}"
    ]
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
