"""The readers, each of which loads its parser only for a file of its own."""

from dataclasses import dataclass
from typing import ClassVar

from authcore import ReadRequest, Signal


@dataclass(frozen=True)
class EdfReader:
    """EDF, EDF+ and BDF, continuous or not."""

    suffixes: ClassVar[tuple[str, ...]] = (".edf", ".bdf")
    multichannel: ClassVar[bool] = True

    def __call__(self, request: ReadRequest) -> Signal:
        from authcore_formats.edf import read_edf

        return read_edf(request)


@dataclass(frozen=True)
class NpyReader:
    """NumPy arrays of numbers: one channel, a matrix either way round, or named fields."""

    suffixes: ClassVar[tuple[str, ...]] = (".npy",)
    multichannel: ClassVar[bool] = True

    def __call__(self, request: ReadRequest) -> Signal:
        from authcore_formats.npy import read_npy

        return read_npy(request)


@dataclass(frozen=True)
class WfdbReader:
    """PhysioNet WFDB records, by their .hea file or the signal file beside it."""

    suffixes: ClassVar[tuple[str, ...]] = (".hea", ".dat", ".mat")
    multichannel: ClassVar[bool] = True

    def __call__(self, request: ReadRequest) -> Signal:
        from authcore_formats.physionet import read_wfdb

        return read_wfdb(request)


@dataclass(frozen=True)
class XdfReader:
    """XDF recordings of Lab Streaming Layer."""

    suffixes: ClassVar[tuple[str, ...]] = (".xdf",)
    multichannel: ClassVar[bool] = True

    def __call__(self, request: ReadRequest) -> Signal:
        from authcore_formats.xdf import read_xdf

        return read_xdf(request)


@dataclass(frozen=True)
class ContentReader:
    """Tables of text, Excel, MATLAB, .npz, Kardia and the exports of health apps."""

    suffixes: ClassVar[tuple[str, ...]] = ("*",)
    multichannel: ClassVar[bool] = True

    def __call__(self, request: ReadRequest) -> Signal:
        from authcore_formats.contents import read_by_content

        return read_by_content(request)
