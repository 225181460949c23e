"""A throwaway PostgreSQL server, reached through a socket in its own folder."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import psycopg


def find_programs() -> Path | None:
    """The folder that holds the server's programs, or None."""
    on_path = shutil.which("initdb")
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return Path(on_path).resolve().parent if on_path else debian[-1].parent if debian else None


def find_pgbouncer() -> str | None:
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


def _memory() -> str | None:
    """Each test makes a database of 300 files, which is much quicker off the disk."""
    roomy = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 8 * 2**30
    return "/dev/shm" if roomy else None


class Server:
    def __init__(self, programs: Path, *, durable: bool = False) -> None:
        self._programs = programs
        self._folder = Path(
            tempfile.mkdtemp(prefix="authcore-pg-", dir=None if durable else _memory())
        )
        self._user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
        self._settings = f"-k {self._folder} -c listen_addresses= -c fsync={durable}"
        if self._user:
            shutil.chown(self._folder, self._user)

    def __enter__(self) -> Self:
        self._run("initdb", "--no-sync", "--auth=trust", "--username=authcore")
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        self._run("pg_ctl", "start", "-w", "-l", self._folder / "log", "-o", self._settings)

    def stop(self) -> None:
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    def new_database(self) -> str:
        """The URL of an empty database."""
        name = f"t{uuid.uuid4().hex}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    @contextlib.contextmanager
    def pooled(self, url: str, mode: str) -> Iterator[str]:
        """The URL of that database through a real PgBouncer, which has two sessions to share."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        (folder / "users").write_text('"authcore" ""\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={self._folder}\n[pgbouncer]\nunix_socket_dir = {folder}\n"
            f"listen_addr =\nlisten_port = 5432\nauth_type = trust\nauth_file = {folder}/users\n"
            f"pool_mode = {mode}\ndefault_pool_size = {2 if mode == 'transaction' else 20}\n"
        )
        if self._user:
            shutil.chown(folder, self._user)
        command = [str(find_pgbouncer()), "--quiet", str(folder / "pgbouncer.ini")]
        with subprocess.Popen(command, user=self._user) as pooler:
            try:
                while not (folder / ".s.PGSQL.5432").exists() and pooler.poll() is None:
                    time.sleep(0.01)
                yield url.replace(str(self._folder), str(folder))
            finally:
                pooler.kill()

    def _url(self, name: str) -> str:
        return f"postgresql://authcore@/{name}?host={self._folder}"

    def _run(self, program: str, *arguments: str | Path) -> None:
        command: list[str | Path] = [
            self._programs / program,
            "-D",
            self._folder / "data",
            *arguments,
        ]
        subprocess.run(command, check=True, capture_output=True, user=self._user, cwd=self._folder)
