"""Filters for any biosignal: resampling, mains notch, band-pass, median, and the DWT denoiser.

The modules import `scipy` alone, which loads `scipy.signal` on first use. That takes a second,
which loading a profile should not.
"""

from collections.abc import Callable, Mapping
from typing import Any

import authcore


@authcore.hookimpl
def authcore_preprocessors() -> Mapping[str, Callable[..., Any]]:
    from authcore_filters.dwt_morphology import DwtMorphology
    from authcore_filters.filters import Bandpass, Median, Notch, Resample

    return {
        "bandpass": Bandpass,
        "dwt_morphology": DwtMorphology,
        "median": Median,
        "notch": Notch,
        "resample": Resample,
    }
