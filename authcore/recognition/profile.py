"""Profiles: which steps run, in what order, and which matcher follows them."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import os
import re
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import msgspec

from authcore.errors import InputError
from authcore.options import build, read_toml, suggest
from authcore.registry import STEP_KINDS, Kind, Registry, blamed_on, builtin_registry

Seconds = Annotated[float, msgspec.Meta(gt=0, le=3600)]


def config_folder() -> Path:
    """Where the built-in profiles and their calibrations are installed."""
    return Path(str(resources.files("authcore.config")))


@dataclass(frozen=True)
class EnrolmentRules:
    """A profile's `[enrolment]` table.

    A sensor is read for `seconds`, and a file must hold `min_seconds`. The parts of an enrolment
    must match each other at the threshold for `consistency_fmr`.
    """

    seconds: Seconds = 20.0
    min_seconds: Seconds = 5.0
    consistency_fmr: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.02


@dataclass(frozen=True)
class _ProfileFile:
    modality: str
    notice: str = ""
    looks_s: tuple[Seconds, ...] = (3.0, 5.0, 8.0, 12.0, 20.0, 30.0)
    steps: tuple[dict[str, Any], ...] = ()
    matcher: dict[str, Any] | None = None
    enrolment: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch("[a-z][a-z0-9_]{0,31}", self.modality):
            raise ValueError('modality must be one short word in lower case, such as "ecg"')
        if not self.looks_s or any(a >= b for a, b in itertools.pairwise(self.looks_s)):
            raise ValueError("looks_s must be a rising list of seconds, such as [4, 8, 20]")


@dataclass(frozen=True)
class Step:
    """A plugin as a profile configured it."""

    name: str
    kind: Kind
    plugin: Any

    def identity(self) -> list[Any]:
        """Its name, every option (defaults too) and its weights: all that can change a score."""
        plugin = self.plugin
        fields = dataclasses.fields(plugin) if dataclasses.is_dataclass(plugin) else ()
        with blamed_on(self.name):
            options = {f.name: getattr(plugin, f.name) for f in fields if f.init}
            return [self.name, options, str(getattr(plugin, "weights_digest", ""))]


@dataclass(frozen=True)
class Profile:
    """A validated profile. `notice` is shown wherever it decides."""

    name: str
    path: Path
    modality: str
    notice: str
    looks_s: tuple[float, ...]
    steps: tuple[Step, ...]
    matcher: Step | None
    enrolment: EnrolmentRules

    @functools.cached_property
    def digest(self) -> str:
        """Names the steps, options, looks and weights that a calibration was made for."""
        steps = [step.identity() for step in self.steps]
        return _digest([self.modality, self.looks_s, steps, self.model])

    @functools.cached_property
    def model(self) -> str:
        """Names the matcher and its weights: what made an embedding."""
        return f"{self.matcher.name}:{_digest(self.matcher.identity())}" if self.matcher else ""


def _digest(value: Any) -> str:
    def plain(item: Any) -> Any:
        # 50 and 50.0 are one option, whether it was written out or left to its default.
        if isinstance(item, dict):
            return {key: plain(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [plain(inner) for inner in item]
        return float(item) if type(item) is int else item

    encoded = msgspec.json.encode(plain(value), order="sorted", enc_hook=repr)
    return hashlib.sha256(encoded).hexdigest()[:24]


def builtin_profiles() -> dict[str, Path]:
    """The profiles that ship with authcore, by name."""
    paths = sorted(config_folder().glob("*.toml"))
    return {path.stem: path for path in paths if path.stem != "authcore"}


def load_profile(profile: str | os.PathLike[str] = "ecg") -> Profile:
    """A built-in profile by name, or a TOML file by path, with every option checked."""
    return load_profile_with(builtin_registry(), profile)


def load_profile_with(registry: Registry, profile: str | os.PathLike[str]) -> Profile:
    """`load_profile`, with that registry's steps and matchers."""
    builtin = builtin_profiles()
    path = builtin.get(profile, Path(profile)) if isinstance(profile, str) else Path(profile)
    if not path.suffix and len(path.parts) == 1 and not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"There is no profile named {profile}; {suggest(str(profile), builtin)}")
    where = str(profile)
    file = build(_ProfileFile, read_toml(path), where)
    steps = tuple(
        configure(table, registry, f"{where}, step {number}", *STEP_KINDS)
        for number, table in enumerate(file.steps, 1)
    )
    matcher = None
    if file.matcher is not None:
        matcher = configure(file.matcher, registry, f"{where}, matcher", "matcher")
    rules = build(EnrolmentRules, file.enrolment, f"{where}, [enrolment]")
    return Profile(path.stem, path, file.modality, file.notice, file.looks_s, steps, matcher, rules)


def configure(table: dict[str, Any], registry: Registry, where: str, *kinds: Kind) -> Step:
    """The plugin that a table names in `use`, with the rest of the table as its options."""
    options = dict(table)
    name = options.pop("use", None)
    if not isinstance(name, str):
        raise InputError(
            f'{where} does not say which plugin it is; add a line such as use = "NAME".'
        )
    provided = registry.find(name, *kinds, where=where)
    with blamed_on(name):
        return Step(name, provided.kind, build(provided.factory, options, f"{where} ({name})"))
