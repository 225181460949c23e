"""Naming a file's format by its first bytes, so that a refusal can say what the file is."""

from __future__ import annotations

import re
from pathlib import Path

_HEAD_BYTES = 2048
_EXPORT = "export the data as CSV or EDF"
_UNPACK = "unpack it, and name the file inside"
_TRACE = "a picture holds no samples, so export the data as CSV or EDF"

# The signature, what it stands for, and the remedy. The first match wins.
_KINDS: tuple[tuple[bytes, str, str], ...] = (
    (rb"PK\x03\x04.*(word/|opendocument\.text)", "a Word or Writer document", _EXPORT),
    (rb"PK\x03\x04.*Index/", "an Apple Numbers document", "export it as CSV"),
    (rb"PK\x03\x04.*data\.pkl", "a PyTorch pickle, which is never loaded", _EXPORT),
    (rb"PK(\x03\x04|\x05\x06)", "a ZIP archive or a workbook", "unpack it, or save it as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an old or password-protected Office file", "save its table as CSV"),
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"BZh\d1AY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ\0", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"\{\\rtf", "an RTF document", "save it as plain text"),
    (rb".{128}DICM", "a DICOM file", _EXPORT),
    (rb"\x89PNG", "a PNG image", _TRACE),
    (rb"\xff\xd8\xff", "a JPEG image", _TRACE),
    (rb"GIF8[79]a", "a GIF image", _TRACE),
    (rb"II\*\0|MM\0\*", "a TIFF image", _TRACE),
    (rb"BM.{4}\0{4}", "a BMP image", _TRACE),
    (rb"RIFF.{4}WEBP", "a WebP image", _TRACE),
    (rb"\0{3}.ftyp", "an MP4 video or a HEIC image", _EXPORT),
    (rb"(RIFF|RF64).{4}WAVE", "a WAV sound file", _EXPORT),
    (rb"fLaC", "a FLAC sound file", _EXPORT),
    (rb"OggS\0", "an Ogg sound file", _EXPORT),
    (rb"ID3[\x02-\x04]\0", "an MP3 sound file", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80([\x04\x05]\x95|[\x02\x03][]}c(X])", "a Python pickle, which is never loaded", _EXPORT),
    (rb"PAR1[\0-\x1f]", "a Parquet file", _EXPORT),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"bplist00", "an Apple property list", _EXPORT),
    (rb"TDS[mh].\0", "a LabVIEW TDMS file", _EXPORT),
    (rb"[\x0c\x0e].{7}\.FIT", "a Garmin FIT file", _EXPORT),
    (rb"GDF \d\.\d", "a GDF recording", _EXPORT),
    (rb"\0\0\0\x64\0\0\0\x1f", "an MNE FIF recording", _EXPORT),
    (rb"(\xef\xbb\xbf)?Brain ?Vision .{0,30}File", "a BrainVision header", _EXPORT),
    (rb"ISHNE1\.0", "an ISHNE Holter recording", _EXPORT),
    (rb".{16}SCPECG", "an SCP-ECG recording", _EXPORT),
    (rb"@ MFR ", "an MFER recording", _EXPORT),
    (rb"ABF[ 2].{0,3}\0", "an Axon ABF recording", _EXPORT),
    (rb"CFWB\x01\0", "a LabChart binary file", "export it as text or for MATLAB"),
    (rb"..\(C\) CED", "a Spike2 recording", _EXPORT),
    (rb"\x7fELF|MZ.\0", "a program", "name a data file"),
    (rb"\W{0,8}<.*<AnnotatedECG", "an HL7 aECG file in XML", _EXPORT),
    (rb"\W{0,8}<.*HealthData", "Apple Health's XML index", "name a file in electrocardiograms/"),
    (rb"(?i)\W{0,8}<(!doctype html|html)", "an HTML page", "save its table as CSV"),
    (rb"\W{0,8}<(\?xml|\w+ xmlns)", "an XML file", _EXPORT),
)
# These have no signature that can be relied on.
_BY_ENDING = {
    ".acq": "a BIOPAC AcqKnowledge file",
    ".adicht": "a LabChart document",
    ".cnt": "a Neuroscan or ANT recording",
    ".eeg": "a BrainVision or Nihon Kohden recording",
    ".fdt": "EEGLAB's sample file",
    ".scp": "an SCP-ECG recording",
}


def file_kind(path: Path) -> str | None:
    """What a file is by its first bytes, with a remedy: "a PDF; export the data as CSV or EDF".

    None if they say nothing, as those of plain text do.
    """
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for signature, kind, remedy in _KINDS:
        if re.match(signature, head, re.DOTALL):
            return f"{kind}; {remedy}"
    kind_by_ending = _BY_ENDING.get(path.suffix.lower()) if b"\0" in head else None
    return kind_by_ending and f"{kind_by_ending}; {_EXPORT}"
