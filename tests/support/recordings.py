"""Small recordings with known contents, in each file format."""

import io
import struct

import edfio
import numpy as np

COUNT = 1500
WAVE = np.round(np.sin(np.arange(COUNT) / 7) + 0.3 * np.cos(np.arange(COUNT) * 1.3), 3)
COUNTS = np.rint(512 + 300 * WAVE).astype(int)


def table(header, row, rate=250, values=WAVE):
    """Text with `header`, then `row(seconds, value)` or `row.format(...)` for each value."""

    def formatted(t, v):
        return row.format(i=round(t * rate), t=t, ms=t * 1e3, us=t * 1e6, v=v, w=-v)

    line = row if callable(row) else formatted
    return header + "".join(line(i / rate, value) + "\n" for i, value in enumerate(values))


def edf(channels=(("ECG", 250),), seconds=6, bdf=False, notes=()):
    """EDF+ or BDF+ in which channel n holds (n + 1) times WAVE, in records of one second."""
    signal, recording = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [
        signal(np.resize(WAVE, rate * seconds) * (n + 1), rate, label=name, physical_dimension="mV")
        for n, (name, rate) in enumerate(channels)
    ]
    file = io.BytesIO()
    annotations = [edfio.EdfAnnotation(*note) for note in [(0, None, "start " * 5), *notes]]
    recording(signals, annotations=annotations).write(file)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def xdf_stream(number, kind, labels, times, rows, rate=250, claimed=None):
    """The chunks of one float32 stream, as the XDF specification lays them out."""

    def chunk(tag, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    info = (
        f"<info><name>device</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>float32</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    samples = b"".join(
        struct.pack(f"<Bd{len(labels)}f", 8, time, *np.atleast_1d(row))
        for time, row in zip(times, rows, strict=True)
    )
    return chunk(2, info.encode()) + chunk(3, struct.pack("<BI", 4, claimed or len(rows)) + samples)


def npz(compressed=False, **arrays):
    file = io.BytesIO()
    (np.savez_compressed if compressed else np.savez)(file, **arrays)
    return file.getvalue()


def mat(version, **variables):
    """A MATLAB file: 4, 6, 7 (compressed) or 7.3 (HDF5, laid out as MATLAB does)."""
    import scipy.io

    file = io.BytesIO()
    if version != 7.3:
        scipy.io.savemat(file, variables, format="45"[version > 4], do_compression=version == 7)
        return file.getvalue()
    import h5py

    def save(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, item in value.items():
                save(inner, key, item)
        elif isinstance(value, str | list):
            lines = np.atleast_1d(value)
            codes = [list(map(ord, line.ljust(max(map(len, lines))))) for line in lines]
            group[name] = np.array(codes, np.uint16).T
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        else:
            group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")

    with h5py.File(file, "w", userblock_size=512) as root:
        for name, value in variables.items():
            save(root, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + file.getvalue()[128:]


def atc(*leads, rate=250):
    """A Kardia file of these leads, in steps of 500 nV."""

    def block(tag, content):
        start = tag + struct.pack("<I", len(content)) + content
        return start + struct.pack("<I", sum(start))

    blocks = [block(b"info", bytes(264)), block(b"fmt ", struct.pack("<BHHBH", 1, rate, 500, 0, 0))]
    for tag, lead in zip([b"ecg ", b"ecg2"], leads, strict=False):
        blocks.append(block(tag, np.rint(lead * 2000).astype("<i2").tobytes()))
    return b"ALIVE\0\0\0\x04\0\0\0" + b"".join(blocks)


def xlsx(**sheets):
    import openpyxl

    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()
