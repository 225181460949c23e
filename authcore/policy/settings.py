"""The site file, `authcore.toml`, and where an installation keeps its files."""

import contextlib
import os
import re
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import msgspec
import platformdirs

from authcore.errors import InputError
from authcore.files import inherit_access, writing_for_user
from authcore.options import build, read_toml
from authcore.policy.policy import DoorSettings, Policy, PolicySettings, SiteRules
from authcore.text import read_text

SITE_FILE = "authcore.toml"
PASSPHRASE_VARIABLE = "AUTHCORE_PASSPHRASE"


@dataclass(frozen=True)
class StoreSettings:
    """`[store]`: where the database and the key file are, and how long a copy may stand in."""

    url: str | None = None
    key_file: str | None = None
    offline_hours: Annotated[float, msgspec.Meta(ge=0, le=366 * 24)] = 0.0


@dataclass(frozen=True)
class _PluginSettings:
    allow: tuple[str, ...] = ()


@dataclass(frozen=True)
class _SiteFile:
    site: dict[str, Any] = field(default_factory=dict)
    store: dict[str, Any] = field(default_factory=dict)
    sensor: dict[str, Any] = field(default_factory=dict)
    policy: dict[str, Any] = field(default_factory=dict)
    plugins: dict[str, Any] = field(default_factory=dict)
    outputs: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class Site:
    """One device's settings. A missing or empty site file gives the defaults, but no decision."""

    path: Path
    database: Path | str
    """A SQLite file, or a PostgreSQL URL."""
    key_file: Path
    state_folder: Path
    door: DoorSettings
    own_policy: dict[str, Any]
    """Only the `[policy]` settings that the file gives."""
    sensor: dict[str, Any]
    outputs: tuple[dict[str, Any], ...]
    allowed_plugins: tuple[str, ...]
    offline_hours: float = 0.0
    file_was_read: bool = True

    @classmethod
    def load(cls, home: str | os.PathLike[str] | None = None) -> Self:
        """The site in `home`, else in `AUTHCORE_HOME`, else in the platform's usual folders."""
        if home := home or os.environ.get("AUTHCORE_HOME"):
            config = data = state = Path(home).expanduser().absolute()
        else:
            # Where the platform has one folder for everything, the store gets a folder within.
            folders = platformdirs.PlatformDirs("authcore", appauthor=False)
            config, state = folders.user_config_path, folders.user_state_path
            data = folders.user_data_path / "store"
        return cls._read(config / SITE_FILE, data / "authcore.db", config / "authcore.key", state)

    @classmethod
    def _read(cls, path: Path, database: Path | str, key_file: Path, state: Path) -> Self:
        tables = read_toml(path) if os.path.lexists(path) else {}
        file = build(_SiteFile, tables, str(path))
        policy = build(PolicySettings, file.policy, f"{path}, [policy]")
        store = build(StoreSettings, file.store, f"{path}, [store]")
        key_file = path.parent / Path(store.key_file or key_file).expanduser()
        return cls(
            path=path,
            database=locate_database(store.url, path.parent) if store.url else database,
            # A rotation must replace the key where it is kept, and not the link to it.
            key_file=Path(os.path.realpath(key_file)) if os.path.islink(key_file) else key_file,  # noqa: PTH114
            state_folder=state,
            door=build(DoorSettings, file.site, f"{path}, [site]"),
            own_policy={name: getattr(policy, name) for name in file.policy},
            sensor=file.sensor,
            outputs=file.outputs,
            allowed_plugins=build(_PluginSettings, file.plugins, f"{path}, [plugins]").allow,
            offline_hours=store.offline_hours,
            file_was_read=bool(tables),
        )

    @property
    def lacks_file(self) -> bool:
        """Whether the file is gone or empty, or has settings that this was loaded without."""
        try:
            if self.file_was_read:
                return not self.path.read_bytes().strip()
            tables = read_toml(self.path)
        except (OSError, InputError):
            return True
        return not tables or any(tables.values())

    @property
    def policy(self) -> Policy:
        """What the file alone asks for, where there is no store to ask. It decides no attempt."""
        return SiteRules(policy=self.own_policy).in_force({})

    def device_timezone(self) -> str | None:
        """The name of this device's time zone: its file's, or else the machine's if it has one."""
        import tzlocal

        if self.door.timezone:
            return self.door.timezone
        try:
            tzlocal.reload_localzone()
            name = tzlocal.get_localzone_name()
            offset = datetime.now(ZoneInfo(name)).utcoffset()
        except (LookupError, ValueError, TypeError, OSError):
            return None
        return name if offset == datetime.now().astimezone().utcoffset() else None

    def edit(self, table: str, key: str, value: Any) -> Self:
        """Change one setting in the file, keeping its comments, and give the site as it now is."""
        with self._editing() as document:
            document.setdefault(table, {})[key] = value
        return self.reloaded()

    def replace_table(self, name: str, content: dict[str, Any] | list[dict[str, Any]]) -> Self:
        """The same for a whole table, or for all the tables of one name."""
        with self._editing() as document:
            if isinstance(content, list):
                document.pop(name, None)
                if content:
                    document[name] = content
            else:
                table = document.setdefault(name, {})
                for key in set(table) - set(content):
                    del table[key]
                table.update(content)
        return self.reloaded()

    @contextlib.contextmanager
    def _editing(self) -> Iterator[MutableMapping[str, Any]]:
        import tomlkit

        if not self.path.exists():
            raise InputError(f"{self.path} does not exist; run `authcore init` first.")
        document = tomlkit.parse(read_text(self.path))
        yield document
        with writing_for_user(self.path) as file:
            inherit_access(file, self.path)
            file.write(tomlkit.dumps(document).encode())

    def reloaded(self) -> Self:
        return self._read(self.path, self.database, self.key_file, self.state_folder)

    def owns(self, path: Path) -> bool:
        """Whether writing to `path` would destroy the site file, store, key or audit head."""
        own = [self.path, self.key_file, *self.state_folder.glob("chain-*.head")]
        for file in (self.database, self.copy_file):
            if isinstance(file, Path):
                own += [Path(f"{file.resolve()}{end}") for end in ("", "-wal", "-shm")]
        return os.path.realpath(path) in map(os.path.realpath, own)

    @property
    def copy_file(self) -> Path:
        """This device's copy of the store, if it has `offline_hours`."""
        return self.state_folder / "offline.db"

    @property
    def profile(self) -> str | Path:
        """The default profile: a built-in name, or a path from the site file's folder."""
        name = self.door.profile
        return name if re.fullmatch(r"\w+", name) else self.path.parent / name


def locate_database(url: str, folder: Path) -> Path | str:
    """A PostgreSQL URL as it is, or the SQLite file that a `sqlite:///` URL names from `folder`."""
    if re.match(r"postgres(ql)?(\+psycopg)?://", url):
        return url
    if url.startswith("sqlite:///") and (name := url.removeprefix("sqlite:///")):
        return folder / Path(name).expanduser()
    raise InputError("The store's URL must start with postgresql:// or sqlite:///; correct it.")
