"""Filters for any biosignal: resampling, mains notch, band-pass, median, and the DWT denoiser."""

from collections.abc import Callable, Mapping
from typing import Any

import authcore


@authcore.hookimpl
def authcore_preprocessors() -> Mapping[str, Callable[..., Any]]:
    from authcore_filters.denoise import DwtMorphology
    from authcore_filters.linear import Bandpass, Notch
    from authcore_filters.rank import Median
    from authcore_filters.resample import Resample

    return {
        "bandpass": Bandpass,
        "dwt_morphology": DwtMorphology,
        "median": Median,
        "notch": Notch,
        "resample": Resample,
    }
