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


class PeopleSettings(_Table):
    batches: Count
    per_batch: Annotated[int, Meta(ge=8)]
    least_correlation: Share
    normal_weight: Positive
    angles_deg: tuple[float, float]
    axis_spread_deg: Size
    youth: Size
    spread: Size
    detail: Size
    axis_change_deg: Size
    daily_change: Size
    pulse_change: Size
    exerted: Share
    noise: Size
    filtered_sites: Share
    sensor_change: Size
    cohort_youth: Size
    cohort_filtered: Share


class NetworkSettings(_Table):
    width: Count
    blocks: Count
    outputs: Count
    steps: Count
    learning_rate: Positive
    weight_decay: Size
    temperature: Positive
    margin: Size
    forgiveness: Positive
    cohort: Annotated[int, Meta(ge=30)]


class CalibrationSettings(_Table):
    people: Annotated[int, Meta(ge=5)]


class Settings(_Table):
    """The whole file."""

    seed: Annotated[int, Meta(ge=0)]
    gate: GateSettings
    people: PeopleSettings
    network: NetworkSettings
    calibration: CalibrationSettings


def load(path: Path | None = None, *, tuning: bool = False) -> Settings:
    """The shipped settings, or those for `tuning`, with the file at `path` in their place."""
    tables = read_toml(DEFAULT)
    for_tuning = tables.pop("tuning")
    if tuning:
        tables = _overlaid(tables, for_tuning)
    if path:
        tables = _overlaid(tables, read_toml(path))
    try:
        return msgspec.convert(tables, Settings)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}; compare it with {DEFAULT}.") from None


def _overlaid(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = (k for k in over if isinstance(over[k], dict) and isinstance(under.get(k), dict))
    return {**under, **over, **{key: _overlaid(under[key], over[key]) for key in both}}
