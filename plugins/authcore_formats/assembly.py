"""From a reader's arrays to a Signal, with every gap at its place in time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore import InputError, ReadRequest, Signal
from authcore_formats.channels import voltage_unit
from authcore_formats.limits import check_size

# Missing samples cost memory but no bytes in the file, so they have a tighter limit of their own.
_MAX_MISSING = 4_000_000
_RATES_HZ = (1.0, 100_000.0)
_LARGEST_VALUE = 1e30


def assemble(
    request: ReadRequest,
    rows: Sequence[NDArray[Any]],
    *,
    rate_hz: float | None,
    names: Sequence[str],
    unit: str = "",
    positions: NDArray[np.float64] | None = None,
) -> Signal:
    """One Signal from equally long `rows`. `positions` are their rising sample numbers, from 0."""
    rate_hz = _rate(request, rate_hz)
    count = len(rows[0])
    if not count:
        raise InputError(f"{request.path} holds no samples; record or export it again.")
    length = count if positions is None else _length(request, positions, len(rows), rate_hz)
    check_size(request.path, channels=len(rows), samples=length * len(rows))
    where = slice(None) if positions is None or length == count else positions.astype(np.intp)
    samples = np.full((len(rows), length), np.nan)
    for channel, row in zip(samples, rows, strict=True):
        with np.errstate(all="ignore"):
            channel[where] = row
        channel[(channel > _LARGEST_VALUE) | (channel < -_LARGEST_VALUE)] = np.nan
    samples.flags.writeable = False  # Signal would copy an array that can still be written to.
    return Signal(samples, rate_hz, tuple(names), voltage_unit(unit) or unit)


def _rate(request: ReadRequest, stated_hz: float | None) -> float:
    if request.rate_hz is not None:
        return request.rate_hz
    if stated_hz is None:
        problem = "has no usable time column and states no sampling rate"
    elif not _RATES_HZ[0] <= stated_hz <= _RATES_HZ[1]:
        problem = f"gives a sampling rate of {stated_hz:g} Hz, which cannot be right"
    else:
        return stated_hz
    raise InputError(f"{request.path} {problem}; pass the rate with --rate, e.g. --rate 250.")


def _length(
    request: ReadRequest, positions: NDArray[np.float64], channels: int, rate_hz: float
) -> int:
    length = float(positions[-1]) + 1
    if math.isfinite(length) and (length - len(positions)) * channels <= _MAX_MISSING:
        return int(length)
    steps = np.diff(positions)
    row = int(np.argmax(steps))
    raise InputError(
        f"{request.path} jumps {steps[row] / rate_hz:.6g} s ahead after its first {row + 1} "
        "samples, which leaves too much to hold as a gap; split the file there."
    )
