"""A throwaway PostgreSQL server, reached through a socket in its own folder."""

import contextlib
import os
import shutil
import socket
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


def dump(url: str, file: Path) -> None:
    subprocess.run([f"{find_programs()}/pg_dump", "-Fc", "-f", file, "-d", url], check=True)


def restore(url: str, file: Path) -> None:
    """Put a dump back into the running server."""
    subprocess.run([f"{find_programs()}/pg_restore", "--clean", "-d", url, file], check=True)


def _memory() -> str | None:
    """Each test makes a database of 300 files, which is much quicker off the disk."""
    roomy = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 8 * 2**30
    return "/dev/shm" if roomy else None


class Server:
    def __init__(self, programs: Path, *, durable: bool = False, tls_name: str = "") -> None:
        """With `tls_name`, it also listens on loopback, with a certificate for that name."""
        self._programs = programs
        self._folder = Path(
            tempfile.mkdtemp(prefix="authcore-pg-", dir=None if durable else _memory())
        )
        self._user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
        self._settings = f"-k {self._folder} -c listen_addresses= -c fsync={durable}"
        self.port, self.certificate = 5432, self._folder / "server.crt"
        if tls_name:
            self._listen_with_tls(tls_name)
        if self._user:
            for path in (self._folder, *self._folder.iterdir()):
                shutil.chown(path, self._user)

    def _listen_with_tls(self, name: str) -> None:
        key = self._folder / "server.key"
        request = f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name}".split()
        files = ["-keyout", str(key), "-out", str(self.certificate)]
        subprocess.run(["openssl", *request, *files], check=True, capture_output=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self._settings += (
            f" -c listen_addresses=127.0.0.1 -p {self.port} -c ssl=on"
            f" -c ssl_cert_file={self.certificate} -c ssl_key_file={key}"
        )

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

    def new_database(self, name: str = "") -> str:
        """The URL of an empty database."""
        name = name or f"t{uuid.uuid4().hex}"
        with psycopg.connect(self._url("postgres"), port=self.port, autocommit=True) as connection:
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
