"""Downloading PTB-XL and CinC 2017, each recording checked against PhysioNet's own lists."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pooch

from authcore import InputError
from training import corpus

PHYSIONET = "https://physionet.org/files"
_CINC_REFERENCE = "REFERENCE-v3.csv"
_CINC_LABELS = {"N": "normal", "A": "af", "O": "other", "~": "noisy"}
_AT_ONCE = 8


class Project:
    """A folder of PhysioNet, the list of checksums that it publishes, and a local copy of it."""

    def __init__(self, url: str, folder: Path, listing: str, algorithm: str) -> None:
        self._url, self._folder, self._listing = url, folder, listing
        lines = self.unchecked(listing).read_text("utf-8", "replace").splitlines()
        pairs = [pair for pair in (line.split(maxsplit=1) for line in lines) if len(pair) == 2]
        self.checksums = {
            name.strip().removeprefix("*").removeprefix("./"): f"{algorithm}:{digest}"
            for digest, name in pairs
        }

    def unchecked(self, name: str) -> Path:
        """A file that has no checksum. It is always fetched anew: a copy may be an error page."""
        (self._folder / name).unlink(missing_ok=True)
        return self._download(name, None)

    def get(self, name: str) -> Path:
        """The file, which is downloaded unless a sound copy is there already."""
        if name not in self.checksums or not corpus.is_inside(name):
            raise InputError(
                f"{self._url}/{self._listing} has no checksum for {name}, so it cannot be checked; "
                "make sure that --url names PhysioNet or a mirror of it."
            )
        return self._download(name, self.checksums[name])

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
    _cinc(f"{url}/challenge-2017/1.0.0/training", data / "cinc2017")
    say("Fetching PTB-XL.")
    _ptbxl(Project(f"{url}/ptb-xl/1.0.3", data / "ptbxl", "SHA256SUMS.txt", "sha256"), data)
    say(f"Both are in {data}, and every recording matches its checksum.")


def _cinc(url: str, folder: Path) -> None:
    """This project has no SHA256SUMS.txt, but only the older MD5SUMS, and its labels are newer."""
    project = Project(url, folder, "MD5SUMS", "md5")
    listed = _CINC_REFERENCE in project.checksums
    reference = project.get(_CINC_REFERENCE) if listed else project.unchecked(_CINC_REFERENCE)
    rows = re.findall(r"(A\d\d)(\d{3}),([NAO~])", reference.read_text("utf-8", "replace"))
    if not rows:
        raise InputError(f"{url}/{_CINC_REFERENCE} holds no labels; run this again.")
    labels = {f"{group}/{group}{number}": _CINC_LABELS[label] for group, number, label in rows}
    for group in sorted({group for group, _, _ in rows}):
        records = [record for record in labels if record.startswith(group)]
        names = [record + suffix for record in records for suffix in (".hea", ".mat")]
        if names[0] in project.checksums:
            project.get_all(names)
        else:  # A list of that age may cover only its own folder.
            inner = Project(f"{url}/{group}", folder / group, "MD5SUMS", "md5")
            inner.get_all([Path(name).name for name in names])
    table = [(f"{record}.hea", label) for record, label in labels.items()]
    corpus.write_csv(folder / "labels.csv", [("path", "label"), *table])


def _ptbxl(project: Project, data: Path) -> None:
    project.get("ptbxl_database.csv")
    entries = corpus.ptbxl(data)
    names = [entry.path.relative_to(data / "ptbxl").as_posix() for entry in entries]
    project.get_all([*names, *(name.removesuffix(".hea") + ".dat" for name in names)])
    tested = [e for e in entries if e.role in ("validation", "test") and e.label == "normal"]
    corpus.write_manifest(data / "ptbxl" / "manifest.csv", tested)
