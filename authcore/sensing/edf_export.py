"""Saving a capture as EDF+."""

from __future__ import annotations

from typing import IO

import edfio

from authcore.errors import SensorError
from authcore.recognition.pipeline import bridge_gaps
from authcore.signal import Signal


def write_edf(signal: Signal, file: IO[bytes], *, simulated: bool) -> None:
    """EDF has no missing value, so a gap is bridged, and annotated "BAD" as MNE marks one."""
    count = signal.samples.shape[1]
    if count < 2:
        raise SensorError("The sensor gave no samples; check it with `authcore doctor`.")
    signal = bridge_gaps(signal)
    # Whole records only: the longest, up to a second, that leaves no sample over.
    per_record = max(n for n in range(1, max(round(signal.rate_hz), 1) + 1) if count % n == 0)
    duration = round(per_record / signal.rate_hz, 6)
    notes = [
        edfio.EdfAnnotation(s.start, s.end - s.start, f"BAD {s.reason}") for s in signal.rejected
    ]
    if simulated:
        notes.append(edfio.EdfAnnotation(0, None, "simulated"))
    # edfio wants the rate and the record's duration to agree exactly, and the header holds only
    # eight characters of the duration.
    channels = [
        edfio.EdfSignal(
            samples.copy(),
            per_record / duration,
            label=_ascii(name, 16),
            physical_dimension=_ascii(signal.unit, 8),
        )
        for name, samples in zip(signal.channels, signal.samples, strict=True)
    ]
    file.write(edfio.Edf(channels, data_record_duration=duration, annotations=notes).to_bytes())


def _ascii(text: str, length: int) -> str:
    return text.replace("µ", "u").encode("ascii", "replace").decode()[:length]
