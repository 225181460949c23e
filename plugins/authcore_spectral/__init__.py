"""Experimental matchers for EEG and EMG, on spectra and on what channels share."""

from collections.abc import Callable, Mapping
from typing import Any

import authcore


@authcore.hookimpl
def authcore_matchers() -> Mapping[str, Callable[..., Any]]:
    from authcore_spectral.matchers import EegSpectrum, EmgPattern

    return {"eeg_spectrum": EegSpectrum, "emg_pattern": EmgPattern}
