"""Checking a TOML table against the dataclass that it configures."""

import dataclasses
import difflib
import inspect
import math
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec

from authcore.errors import InputError
from authcore.text import read_text

T = TypeVar("T")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown `word`: the nearest known one, or all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(word, names, n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(names)}." if names else "there are none to choose from."


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whatever encoding an editor saved it."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = "correct that line, and retype any curly quotation mark or no-break space in it"
        raise InputError(f"{path} is not valid TOML ({error}); {remedy}.") from None


def option_names(factory: Any) -> list[str]:
    """The options of a plugin or a table of settings, in order."""
    if not dataclasses.is_dataclass(factory):
        return []
    return [field.name for field in dataclasses.fields(factory) if field.init]


def required_options(factory: Any) -> set[str]:
    """Those of a dataclass's options that have no default."""
    options = inspect.signature(factory).parameters.values()
    return {option.name for option in options if option.default is option.empty}


def build(
    factory: Callable[..., T],
    options: Any,
    where: str,
    *,
    from_text: bool = False,
    folder: Path = Path(),
) -> T:
    """An instance of the dataclass `factory`. With `from_text`, "250" passes for a number.

    An option of type `Path` is relative to `folder`.
    """

    def decode(kind: type, value: Any) -> Any:
        if kind is not Path:
            raise NotImplementedError
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise ValueError("Expected a file name in quotes")
        return (folder / os.path.expanduser(value)).absolute()  # noqa: PTH111

    if not isinstance(options, Mapping):
        raise InputError(f"{where} must be a table of options.")
    known = option_names(factory)
    for name, value in options.items():
        if name not in known:
            raise InputError(f"{where} has no option {name}; {suggest(name, known)}")
        values = value if isinstance(value, list) else [value]
        if any(isinstance(item, float) and not math.isfinite(item) for item in values):
            raise InputError(f"{where}: {name} must be a finite number.")
    if not dataclasses.is_dataclass(factory):
        return factory()
    try:
        built: Any = msgspec.convert(dict(options), factory, strict=not from_text, dec_hook=decode)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$.")
        option = f", option {path.rstrip('`')}" if path else ""
        problem = problem.replace("`", "").replace("Object missing required field", "set")
        problem = problem[0].lower() + problem[1:].rstrip(".")
        raise InputError(f"{where}{option}: {problem}.") from None
    return cast(T, built)
