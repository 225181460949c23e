"""Where the store is now, for a program that runs while `store move` edits the site file."""

from __future__ import annotations

from pathlib import Path

from authcore.errors import InputError
from authcore.options import read_toml
from authcore.policy.settings import Site, locate_database


class Location:
    """Follows `store.url`. A site file that is missing, half saved or names none moves nothing."""

    def __init__(self, site: Site) -> None:
        self._file = site.path
        self._location = site.database
        self._version = self._version_on_disk()

    def current(self) -> Path | str:
        """The SQLite file or PostgreSQL URL."""
        if (version := self._version_on_disk()) != self._version:
            try:
                url = read_toml(self._file)["store"]["url"]
                self._location = locate_database(url, self._file.parent)
            except (InputError, KeyError, TypeError):
                pass
            self._version = version
        return self._location

    def _version_on_disk(self) -> tuple[int, int, int] | None:
        try:
            status = self._file.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size
