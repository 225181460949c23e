"""ECG: beat normalization, the matchers, and their trained weights."""

from collections.abc import Callable, Mapping
from typing import Any

import authcore
from authcore_ecg.command import ideal_beat


@authcore.hookimpl
def authcore_preprocessors() -> Mapping[str, Callable[..., Any]]:
    from authcore_ecg.beat_normalization import BeatNormalization

    return {"beat_normalization": BeatNormalization}


@authcore.hookimpl
def authcore_matchers() -> Mapping[str, Callable[..., Any]]:
    from authcore_ecg.matchers import EcgCorrelation, EcgEmbedding, EcgLinear, EcgTwoLead

    return {
        "ecg_correlation": EcgCorrelation,
        "ecg_embedding": EcgEmbedding,
        "ecg_linear": EcgLinear,
        "ecg_two_lead": EcgTwoLead,
    }


@authcore.hookimpl
def authcore_commands() -> Mapping[str, Any]:
    return {"ideal-beat": ideal_beat}
