"""Confirms who someone is from their heartbeat.

Only the names in `__all__` and `authcore.testing` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from authcore.alert import Alert
    from authcore.channel_names import (
        channel_kind,
        channels_for,
        name_words,
        select_channels,
        time_unit,
        voltage_unit,
    )
    from authcore.decision import Decision
    from authcore.engine import Engine
    from authcore.errors import (
        AuthcoreError,
        InputError,
        PluginError,
        Refused,
        Retry,
        SensorError,
        StoreError,
    )
    from authcore.evaluation.evaluating import evaluate
    from authcore.files import write_file
    from authcore.hookspecs import Chunk, Features, Findings, ReadRequest, hookimpl
    from authcore.isolation import parse_isolated
    from authcore.policy.audit_filter import AuditFilter
    from authcore.reading import read
    from authcore.recognition.inspection import inspect
    from authcore.recognition.profile import load_profile
    from authcore.registry import missing_extra
    from authcore.signal import Epochs, Signal, Span
    from authcore.text import file_kind, read_rows, read_text
    from authcore.weights import read_weights
    from authcore.workbook import read_sheets

__all__ = [
    "Alert",
    "AuditFilter",
    "AuthcoreError",
    "Chunk",
    "Decision",
    "Engine",
    "Epochs",
    "Features",
    "Findings",
    "InputError",
    "PluginError",
    "ReadRequest",
    "Refused",
    "Retry",
    "SensorError",
    "Signal",
    "Span",
    "StoreError",
    "channel_kind",
    "channels_for",
    "evaluate",
    "file_kind",
    "hookimpl",
    "inspect",
    "load_profile",
    "missing_extra",
    "name_words",
    "parse_isolated",
    "read",
    "read_rows",
    "read_sheets",
    "read_text",
    "read_weights",
    "select_channels",
    "time_unit",
    "voltage_unit",
    "write_file",
]

# Lightest first: a name is imported when it is first used, so `authcore --help` loads no NumPy.
_MODULES = (
    "errors", "hookspecs", "alert", "decision", "files", "channel_names", "registry",
    "policy.audit_filter", "text", "workbook", "isolation", "signal", "weights", "reading",
    "recognition.profile", "recognition.inspection", "engine", "evaluation.evaluating",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            names = vars(importlib.import_module(f"{__name__}.{module}"))
            if name in names:
                return globals().setdefault(name, names[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
