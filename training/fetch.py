"""Downloading PTB-XL and CinC 2017, each file checked against the list that PhysioNet publishes."""

import csv
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pooch

from authcore import InputError
from training import corpus

PHYSIONET = "https://physionet.org/files"
_CHECKSUMS = "SHA256SUMS.txt"
_CINC_LABELS = {"N": "normal", "A": "af", "O": "other", "~": "noisy"}
_AT_ONCE = 8


class Project:
    """One version of a PhysioNet project, and the folder that holds a copy of its files."""

    def __init__(self, url: str, folder: Path) -> None:
        self._url, self._folder = url, folder
        # An earlier copy of the list may be a proxy's error page, and nothing can check it.
        (folder / _CHECKSUMS).unlink(missing_ok=True)
        lines = self._download(_CHECKSUMS, None).read_text("utf-8", "replace").splitlines()
        pairs = (line.split(maxsplit=1) for line in lines)
        self._checksums = {p[1].lstrip("*").strip(): p[0] for p in pairs if len(p) == 2}

    def get(self, name: str) -> Path:
        """The file, which is downloaded unless a sound copy is there already."""
        if name not in self._checksums or not corpus.is_inside(name):
            raise InputError(
                f"{self._url}/{_CHECKSUMS} has no checksum for {name}, so it cannot be checked; "
                "make sure that --url names PhysioNet or a mirror of it."
            )
        return self._download(name, f"sha256:{self._checksums[name]}")

    def get_all(self, names: Sequence[str]) -> None:
        """`get` for many small files."""
        pool = ThreadPoolExecutor(_AT_ONCE)
        try:
            list(pool.map(self.get, names))
        finally:
            pool.shutdown(cancel_futures=True)

    def _download(self, name: str, checksum: str | None) -> Path:
        url, path = f"{self._url}/{name}", self._folder / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            pooch.retrieve(url, checksum, fname=path.name, path=path.parent)
        except OSError as error:
            raise InputError(
                f"{url} could not be fetched ({error}); run this again to carry on."
            ) from None
        except ValueError:
            raise InputError(
                f"{url} does not match its checksum, and was not kept; run this again."
            ) from None
        return path


def fetch(data: Path, url: str = PHYSIONET, say: Callable[[str], None] = print) -> None:
    """Put both data sets into `data`, laid out as `corpus` reads them."""
    pooch.get_logger().setLevel("WARNING")
    url = url.rstrip("/")
    say("Fetching CinC 2017.")
    _cinc(Project(f"{url}/challenge-2017/1.0.0", data / "cinc2017"), data / "cinc2017")
    say("Fetching PTB-XL.")
    _ptbxl(Project(f"{url}/ptb-xl/1.0.3", data / "ptbxl"), data)
    say(f"Both are in {data}, and match their checksums.")


def _cinc(project: Project, folder: Path) -> None:
    rows = [("path", "label")]
    reference = project.get("REFERENCE-v3.csv").read_text("utf-8").split()
    with zipfile.ZipFile(project.get("training2017.zip")) as archive:
        members = {Path(member).name: member for member in archive.namelist()}
        for path, label in csv.reader(reference):
            record = Path(path).name
            (folder / record[:3]).mkdir(exist_ok=True)
            for name in (f"{record}.hea", f"{record}.mat"):
                (folder / record[:3] / name).write_bytes(archive.read(members[name]))
            rows.append((f"{record[:3]}/{record}.hea", _CINC_LABELS[label]))
    _write_csv(folder / "labels.csv", rows)


def _ptbxl(project: Project, data: Path) -> None:
    project.get("ptbxl_database.csv")
    entries = corpus.ptbxl(data)
    names = [entry.path.relative_to(data / "ptbxl").as_posix() for entry in entries]
    project.get_all([*names, *(name.removesuffix(".hea") + ".dat" for name in names)])
    tested = [
        (name, entry.person, entry.day)
        for name, entry in zip(names, entries, strict=True)
        if entry.role in ("validation", "test") and entry.label == "normal"
    ]
    _write_csv(data / "ptbxl" / "manifest.csv", [("path", "person", "session"), *tested])


def _write_csv(path: Path, rows: Sequence[Sequence[str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
