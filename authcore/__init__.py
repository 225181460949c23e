"""Confirms who someone is from their heartbeat.

Only the names in `__all__` and `authcore.testing` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from authcore.channel_names import channel_kind as channel_kind
    from authcore.channel_names import channels_for as channels_for
    from authcore.channel_names import name_words as name_words
    from authcore.channel_names import select_channels as select_channels
    from authcore.channel_names import time_unit as time_unit
    from authcore.channel_names import voltage_unit as voltage_unit
    from authcore.decision import Alert as Alert
    from authcore.decision import Decision as Decision
    from authcore.engine import Engine as Engine
    from authcore.errors import AuthcoreError as AuthcoreError
    from authcore.errors import InputError as InputError
    from authcore.errors import PluginError as PluginError
    from authcore.errors import Refused as Refused
    from authcore.errors import Retry as Retry
    from authcore.errors import SensorError as SensorError
    from authcore.errors import StoreError as StoreError
    from authcore.evaluation.evaluating import evaluate as evaluate
    from authcore.files import write_file as write_file
    from authcore.hookspecs import Chunk as Chunk
    from authcore.hookspecs import Features as Features
    from authcore.hookspecs import Findings as Findings
    from authcore.hookspecs import ReadRequest as ReadRequest
    from authcore.hookspecs import hookimpl as hookimpl
    from authcore.isolation import parse_isolated as parse_isolated
    from authcore.policy.audit_filter import AuditFilter as AuditFilter
    from authcore.reading import read as read
    from authcore.recognition.inspection import inspect as inspect
    from authcore.recognition.profile import load_profile as load_profile
    from authcore.registry import missing_extra as missing_extra
    from authcore.signal import Epochs as Epochs
    from authcore.signal import Signal as Signal
    from authcore.signal import Span as Span
    from authcore.text import file_kind as file_kind
    from authcore.text import read_rows as read_rows
    from authcore.text import read_text as read_text
    from authcore.weights import read_weights as read_weights
    from authcore.workbook import read_sheets as read_sheets

# A name is imported when it is first used, so that `authcore --help` loads no NumPy.
_EXPORTS = {
    "channel_names": "channel_kind channels_for name_words select_channels time_unit voltage_unit",
    "decision": "Alert Decision",
    "engine": "Engine",
    "errors": "AuthcoreError InputError PluginError Refused Retry SensorError StoreError",
    "evaluation.evaluating": "evaluate",
    "files": "write_file",
    "hookspecs": "Chunk Features Findings ReadRequest hookimpl",
    "isolation": "parse_isolated",
    "policy.audit_filter": "AuditFilter",
    "reading": "read",
    "recognition.inspection": "inspect",
    "recognition.profile": "load_profile",
    "registry": "missing_extra",
    "signal": "Epochs Signal Span",
    "text": "file_kind read_rows read_text",
    "weights": "read_weights",
    "workbook": "read_sheets",
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return vars(importlib.import_module(f"{__name__}.{_MODULES[name]}"))[name]


def __dir__() -> list[str]:
    return list(__all__)
