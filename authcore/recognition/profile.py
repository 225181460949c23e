"""Profiles: which steps run, in what order, and which matcher follows them."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec

from authcore.channel_names import channel_kind, select_channels
from authcore.errors import InputError
from authcore.hookspecs import HasRevision, HasWeights, OnlyRefuses, has_part
from authcore.options import build, read_toml, suggest
from authcore.registry import STEP_KINDS, Kind, Registry, blamed_on, builtin_registry

if TYPE_CHECKING:
    from authcore.signal import Signal

Seconds = Annotated[float, msgspec.Meta(gt=0, le=3600)]

SCORING_REVISION = 1
"""Raise this when the engine's own code changes what a profile's `compare` is given."""
CONFIG_FOLDER = Path(str(resources.files("authcore.config")))
"""Where the built-in profiles and their calibrations are installed."""


@dataclass(frozen=True)
class EnrollmentRules:
    """A profile's `[enrolment]` table.

    A sensor is read for `seconds`, and a file must hold `min_seconds`. The parts of an enrolment
    must match each other at the threshold for `consistency_fmr`.
    """

    seconds: Seconds = 20.0
    min_seconds: Seconds = 5.0
    consistency_fmr: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.02

    @property
    def longest_s(self) -> float:
        """After this long, an enrolment makes do with what it has."""
        return 3 * self.seconds


@dataclass(frozen=True)
class _ProfileFile:
    modality: str
    notice: str = ""
    channels: tuple[str, ...] = ()
    looks_s: tuple[Seconds, ...] = (3.0, 5.0, 8.0, 12.0, 20.0, 30.0)
    steps: tuple[dict[str, Any], ...] = ()
    matcher: dict[str, Any] | None = None
    enrolment: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch("[a-z][a-z0-9_]{0,31}", self.modality):
            raise ValueError('modality must be one short word in lower case, such as "ecg"')
        if not self.looks_s or any(a >= b for a, b in itertools.pairwise(self.looks_s)):
            raise ValueError("looks_s must be a rising list of seconds, such as [4, 8, 20]")
        names = {name.strip().casefold() for name in self.channels}
        if len(names - {""}) != len(self.channels) or any("," in name for name in names):
            raise ValueError('channels must be a list of different names, such as ["I", "II"]')


def auxiliary_channels(modality: str, channels: Sequence[str]) -> tuple[str, ...]:
    """Those of a profile's `channels` that are not its modality, such as a PPG beside an ECG."""
    kinds = [channel_kind(name) for name in channels]
    main = {modality} if modality in kinds else set(kinds[:1])
    if modality != "ecg":  # Only ECG leads have standard names.
        main.add("")
    return tuple(name for name, kind in zip(channels, kinds, strict=True) if kind not in main)


@dataclass(frozen=True)
class Step:
    """A plugin, with the options that a profile or the site file gave it."""

    name: str
    kind: Kind
    plugin: Any

    def options(self, *, defaults: bool = True) -> dict[str, Any]:
        """Its options as plain data: all of them, or only those that are not at their default.

        Weights count by their digest, and not by where their file is.
        """
        options = {}
        fields = dataclasses.fields(self.plugin) if dataclasses.is_dataclass(self.plugin) else ()
        with blamed_on(self.name):
            for each in (each for each in fields if each.init):
                value, default = getattr(self.plugin, each.name), each.default
                if each.name == "weights" and self.weights and isinstance(value, Path | None):
                    continue
                value = _plain(value)
                if each.default_factory is not dataclasses.MISSING:
                    default = each.default_factory()
                if defaults or value != _plain(default):
                    options[each.name] = value
        return options

    @property
    def weights(self) -> str:
        """Names its trained weights, if it has any."""
        with blamed_on(self.name):
            return str(self.plugin.weights_digest) if has_part(self.plugin, HasWeights) else ""

    @property
    def revision(self) -> str:
        """What its author changes along with any code that changes a score. Empty at first."""
        with blamed_on(self.name):
            if has_part(self.plugin, HasRevision):
                return str(self.plugin.scoring_revision or "")
        return ""

    @functools.cached_property
    def only_refuses(self) -> bool:
        """Whether it is a rejector that leaves nothing out, and so cannot change a score."""
        with blamed_on(self.name):
            declares = self.kind == "rejector" and has_part(self.plugin, OnlyRefuses)
            return declares and self.plugin.only_refuses is True


@dataclass(frozen=True)
class Profile:
    """A validated profile. `notice` is shown wherever it decides.

    `channels` are those that it needs, with the auxiliary ones last. If it names none, they are
    chosen by the modality.
    """

    name: str
    path: Path
    modality: str
    notice: str
    looks_s: tuple[float, ...]
    steps: tuple[Step, ...]
    matcher: Step | None
    enrolment: EnrollmentRules
    channels: tuple[str, ...] = ()

    @functools.cached_property
    def auxiliary(self) -> tuple[str, ...]:
        """The channels that it carries along for a plugin, and that the built-in steps ignore."""
        return auxiliary_channels(self.modality, self.channels)

    @functools.cached_property
    def template_key(self) -> str:
        """What its templates are stored under. A probe meets only those with its own key."""
        main = [name for name in self.channels if name not in self.auxiliary]
        return f"{self.modality}:{'+'.join(main)}" if len(main) > 1 else self.modality

    def select(self, signal: Signal) -> Signal:
        """Its `channels` of `signal`, in its order. Raises `InputError` if one is missing."""
        if not self.channels:
            return signal
        if signal.channels != self.channels:
            rows = select_channels(signal.channels, needed=self.channels, source="The recording")
            signal = signal.replace(samples=signal.samples[rows], channels=self.channels)
        return signal.replace(auxiliary=self.auxiliary)

    @property
    def scoring_parts(self) -> tuple[Step, ...]:
        """The steps that can change a score, and then the matcher."""
        return tuple(part for part in (*self.steps, self.matcher) if part and not part.only_refuses)

    @functools.cached_property
    def digest(self) -> str:
        """Names what makes the scores: leads, looks, plugins, options, weights and revisions.

        An option at its default is left out, so that a plugin may gain one.
        """
        parts = [
            [p.name, p.options(defaults=False), p.weights, p.revision] for p in self.scoring_parts
        ]
        return digest_of([SCORING_REVISION, self.template_key, self.looks_s, parts])

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        """Every option in effect. A calibration keeps these, and so notices a changed default."""
        return {
            f"{number}.{part.name}.{name}": value
            for number, part in enumerate(self.scoring_parts, 1)
            for name, value in part.options().items()
        }

    @functools.cached_property
    def model(self) -> str:
        """Names what made an embedding. When it changes, stored features are embedded again."""
        matcher = self.matcher
        if matcher is None:
            return ""
        identity = [matcher.name, matcher.options(), matcher.weights]
        return f"{matcher.name}:{digest_of([*identity, *filter(None, [matcher.revision])])}"


def _plain(value: Any) -> Any:
    """`value` as JSON would give it back, in which 50 and 50.0 are one option."""
    if isinstance(value, dict):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if type(value) is int:
        return float(value)
    return msgspec.json.decode(msgspec.json.encode(value, order="sorted", enc_hook=repr))


def digest_of(value: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(msgspec.json.encode(_plain(value), order="sorted")).hexdigest()[:24]


def builtin_profiles() -> dict[str, Path]:
    paths = sorted(CONFIG_FOLDER.glob("*.toml"))
    return {path.stem: path for path in paths if path.stem != "authcore"}


def load_profile(profile: str | os.PathLike[str] = "ecg") -> Profile:
    """A built-in profile by name, or a TOML file by path, with every option checked.

    Raises `InputError` if there is no such profile, or a step or an option in it is wrong.
    """
    return load_profile_with(builtin_registry(), profile)


def load_profile_with(registry: Registry, profile: str | os.PathLike[str]) -> Profile:
    """`load_profile`, with that registry's steps and matchers."""
    builtin = builtin_profiles()
    path = builtin.get(profile, Path(profile)) if isinstance(profile, str) else Path(profile)
    if not path.suffix and len(path.parts) == 1 and not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"There is no profile named {profile}; {suggest(str(profile), builtin)}")
    where = str(profile)
    file = build(_ProfileFile, read_toml(path), where)

    def part(table: dict[str, Any], label: str, *kinds: Kind) -> Step:
        return configure(table, registry, f"{where}, {label}", *kinds, folder=path.parent)

    steps = tuple(part(table, f"step {n}", *STEP_KINDS) for n, table in enumerate(file.steps, 1))
    matcher = None if file.matcher is None else part(file.matcher, "matcher", "matcher")
    rules = build(EnrollmentRules, file.enrolment, f"{where}, [enrolment]")
    auxiliary = auxiliary_channels(file.modality, file.channels)
    channels = tuple(sorted(file.channels, key=auxiliary.__contains__))
    return Profile(
        path.stem, path, file.modality, file.notice, file.looks_s, steps, matcher, rules, channels
    )


def configure(
    table: dict[str, Any], registry: Registry, where: str, *kinds: Kind, folder: Path = Path()
) -> Step:
    """The plugin that a table names in `use`, with the rest of the table as its options."""
    options = dict(table)
    name = options.pop("use", None)
    if not isinstance(name, str):
        raise InputError(f'{where} names no plugin; add a line such as use = "NAME".')
    provided = registry.find(name, *kinds, where=where)
    with blamed_on(name):
        plugin = build(provided.factory, options, f"{where} ({name})", folder=folder)
    return Step(name, provided.kind, plugin)
