"""Writing a new plugin package, with a working example and its tests."""

import re
from pathlib import Path
from string import Template

from authcore.errors import InputError
from authcore.registry import DISTRIBUTION, STEP_KINDS, Kind, builtin_registry

_NAME = re.compile(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*")
_LONGEST_NAME = 32


def write_package(name: str, kind: Kind, parent: Path) -> Path:
    """Make the folder `parent / name`, and return it. Nothing is ever overwritten."""
    _check_name(name, kind)
    folder = parent / name
    try:
        folder.mkdir(parents=True)
        for path, text in _files(name, kind).items():
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_text(text, encoding="utf-8")
    except FileExistsError:
        raise InputError(f"{folder} already exists; choose another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}); try elsewhere.") from None
    return folder


def _check_name(name: str, kind: Kind) -> None:
    if len(name) > _LONGEST_NAME or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a plugin; use up to {_LONGEST_NAME} lower-case letters and "
            "digits, starting with a letter, with - or _ between words, e.g. my_sensor."
        )
    registry = builtin_registry()
    taken = {plugin.name for plugin in registry.plugins if plugin.builtin}
    taken.add(DISTRIBUTION.removeprefix("authcore-"))
    # A profile's `use` does not say which of the two kinds of step it means.
    for rival in STEP_KINDS if kind in STEP_KINDS else (kind,):
        taken.update(registry.provided(rival))
    if kind == "reader":
        for reader in registry.provided(kind).values():
            taken.update(suffix.removeprefix(".") for suffix in reader.factory.suffixes)
    if name in taken:
        raise InputError(f"{name} is taken by a part of authcore; choose another name.")


def _files(name: str, kind: Kind) -> dict[str, str]:
    words = re.split("[-_]", name)
    module = "_".join(["authcore", *words])
    suffix = kind.capitalize()
    values = {
        "name": name,
        "kind": kind,
        "module": module,
        "distribution": "-".join(["authcore", *words]),
        "factory": "".join(word.capitalize() for word in words).removesuffix(suffix) + suffix,
        "dependencies": '"pyserial"' if kind == "sensor" else "",
    }
    if kind == "command":
        values["factory"] = "command"

    def render(template: str) -> str:
        source = Path(__file__).parent / "templates" / f"{template}.template"
        return Template(source.read_text(encoding="utf-8")).substitute(values)

    files = {
        "pyproject.toml": render("pyproject.toml"),
        "README.md": render("README.md") + render(f"{kind}/usage.md"),
        f"{module}/__init__.py": render("hook.py"),
        f"{module}/{kind}.py": render(f"{kind}/plugin.py"),
        f"tests/test_{module}.py": render(f"{kind}/test.py"),
    }
    if kind == "sensor":
        files[f"{module}/fake.py"] = render("sensor/fake.py")
    return files
