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
RATES_AGREE_WITHIN = 0.01


def assemble(
    request: ReadRequest,
    rows: Sequence[NDArray[Any]],
    *,
    rate_hz: float | None,
    names: Sequence[str],
    unit: str = "",
    positions: NDArray[np.float64] | None = None,
    doubts: Sequence[str] = (),
) -> Signal:
    """One Signal from equally long `rows`. `positions` are their rising sample numbers, from 0.

    Each of the `doubts` that is not empty becomes a warning, after the file's name.
    """
    given = request.rate_hz
    if given and rate_hz and abs(rate_hz / given - 1) > RATES_AGREE_WITHIN:
        doubts = [*doubts, f"gives a rate of {rate_hz:g} Hz, but is read at {given:g} Hz as asked."]
    rate_hz = _rate(request, rate_hz)
    if len(rows) < len(request.channels):
        raise InputError(f"{request.path} has those channels at different rates; export it again.")
    count = len(rows[0])
    if not count:
        raise InputError(f"{request.path} holds no samples; record or export it again.")
    length = count if positions is None else _length(request, positions, len(rows), rate_hz)
    check_size(request.path, channels=len(rows), held=length * len(rows))
    where = slice(None) if positions is None or length == count else positions.astype(np.intp)
    samples = np.full((len(rows), length), np.nan)
    for channel, row in zip(samples, rows, strict=True):
        with np.errstate(all="ignore"):
            channel[where] = row
        channel[(channel > _LARGEST_VALUE) | (channel < -_LARGEST_VALUE)] = np.nan
    samples.flags.writeable = False  # Signal would copy an array that can still be written to.
    signal = Signal(samples, rate_hz, tuple(names), voltage_unit(unit) or unit)
    return warned(request, signal, *doubts)


def warned(request: ReadRequest, signal: Signal, *doubts: str) -> Signal:
    """`signal` with a warning for each doubt that is not empty."""
    added = (f"{request.path} {doubt}" for doubt in doubts if doubt)
    return signal.replace(warnings=tuple(dict.fromkeys((*signal.warnings, *added))))


def cut_short(request: ReadRequest, signal: Signal) -> Signal:
    """`signal` up to its last sample, with the warning that the file's end is missing."""
    count = signal.samples.shape[1] - int(np.argmin(np.isnan(signal.samples[:, ::-1]).all(axis=0)))
    signal = signal.replace(samples=signal.samples[:, :count])
    doubt = f"is cut short; the {signal.seconds:.1f} s that are whole were read, and the rest left."
    return warned(request, signal, doubt)


def disagreement(stated_hz: float | None, measured_hz: float, *, used_hz: float) -> str:
    """The doubt about a stated rate that the file's times do not bear out, if there is one."""
    if not stated_hz or abs(measured_hz / stated_hz - 1) <= RATES_AGREE_WITHIN:
        return ""
    return (
        f"states a rate of {stated_hz:g} Hz, but its times give {measured_hz:g} Hz; "
        f"it is read at {used_hz:g} Hz, so pass --rate if that is wrong."
    )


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
