"""The settings of the ECG recipe. ecg.toml holds their values, and says what each one does."""

from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from authcore import InputError
from authcore.options import read_toml

DEFAULT = Path(__file__).with_name("ecg.toml")

Count = Annotated[int, Meta(ge=1)]
Size = Annotated[float, Meta(ge=0, le=100)]
Positive = Annotated[float, Meta(gt=0, le=100)]
Share = Annotated[float, Meta(ge=0, le=1)]


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    """A table in which a misspelt key is an error."""


class GateSettings(_Table):
    refused_share: Share


class HeartSettings(_Table):
    angles_deg: Annotated[tuple[float, ...], Meta(min_length=1)]
    least_correlation: Share
    normal_weight: Positive


class DaySettings(_Table):
    batches: Count
    people: Annotated[int, Meta(ge=8)]
    real_days: Size
    ptbxl: Size
    cinc2017: Size
    invented: Share
    youth: Size
    spread: Size
    detail: Size
    borrowed_change: Size
    synthetic_change: Size
    pulse_change: Size
    noise: Size
    filtered_sites: Share
    sensor_change: Size
    slow_sensors: Share
    analogue_sensors: Share

    def __post_init__(self) -> None:
        if not self.real_days + self.ptbxl + self.cinc2017:
            raise ValueError("One of real_days, ptbxl and cinc2017 must be above 0")


class MemberSettings(_Table):
    treble: bool
    networks: Count
    steps: Count
    network_share: Size
    linear_share: Positive
    days: DaySettings


class NetworkSettings(_Table):
    width: Count
    blocks: Count
    outputs: Count
    learning_rate: Positive
    weight_decay: Size
    temperature: Positive
    margin: Size
    forgiveness: Positive


class ModelSettings(_Table):
    discriminants: Count
    dimensions: Count


class CalibrationSettings(_Table):
    people: Annotated[int, Meta(ge=5)]


class TuningSettings(_Table):
    steps: Count
    learning_rate: Positive
    days: DaySettings


class Settings(_Table):
    """The whole file."""

    seed: Annotated[int, Meta(ge=0)]
    gate: GateSettings
    hearts: HeartSettings
    days: DaySettings
    members: Annotated[dict[str, MemberSettings], Meta(min_length=1)]
    network: NetworkSettings
    model: ModelSettings
    cohort: dict[str, DaySettings]
    calibration: CalibrationSettings
    tuning: TuningSettings


def load(path: Path | None = None) -> Settings:
    """The shipped settings, with those in the file at `path` in their place."""
    tables = _overlaid(read_toml(DEFAULT), read_toml(path) if path else {})
    try:
        for owner in (*tables["members"].values(), tables["tuning"]):
            owner["days"] = {**tables["days"], **owner.get("days", {})}
        tables["cohort"] = {
            name: {**tables["days"], **own} for name, own in tables["cohort"].items()
        }
        return msgspec.convert(tables, Settings)
    except (AttributeError, TypeError):
        raise InputError(f"{path} has a value in place of a table; see {DEFAULT}.") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}; compare it with {DEFAULT}.") from None


def _overlaid(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = (k for k in over if isinstance(over[k], dict) and isinstance(under.get(k), dict))
    return {**under, **over, **{key: _overlaid(under[key], over[key]) for key in both}}
