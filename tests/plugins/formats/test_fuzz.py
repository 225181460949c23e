"""Any bytes give a Signal or an InputError, and no warning."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authcore import InputError
from support.recordings import COUNTS, WAVE, atc, edf, npy, npz, table

SHORT = WAVE[:40]
SEEDS = {
    ".csv": table("Sample rate,250 Hz\nn,time,ecg\n", "{i},{t:.3f},{v}", values=SHORT).encode(),
    ".txt": table("Zeit;EKG\n", "10:15:{t:06.3f};{v}", values=SHORT).replace(".", ",").encode(),
    ".log": table("fs = 250\n", "t:{ms:.0f} ms, ECG:{v}", values=SHORT).encode(),
    ".edf": edf([("ECG", 10)], seconds=3).replace(b"EDF+C", b"EDF+D"),
    ".bdf": edf([("ECG", 10)], seconds=3, bdf=True, notes=[(1, 1, "BAD")]),
    ".hea": b"r 2 250 100\nr.dat 212 200(3)/mV 12 0 0 0 0 I\nr.dat 212 200 12 0 0 0 0 II\n",
    ".npy": npy(np.stack([np.arange(40) / 250, SHORT])),
    ".npz": npz(ecg=SHORT, fs=250),
    "z.npz": npz(True, ecg=SHORT, fs=250),
    ".atc": atc(SHORT, SHORT),
    ".json": json.dumps(
        {"fs": 250, "ecg": [{"t": n / 250, "v": v} for n, v in enumerate(SHORT)]}
    ).encode(),
    "p.json": json.dumps([{"time": n * 32, "ecg": SHORT[:8].tolist()} for n in range(6)]).encode(),
    "w.csv": f'n,frequency,signal\n1,250,"{",".join(map(str, COUNTS[:40]))}"\n'.encode(),
    "b.txt": table(
        "4 msec/sample\n1 channels\nECG\nmV\nmin,CH1\n,40\n", "{t},{v}", values=SHORT
    ).encode(),
}
TOKENS = [
    *'0123456789,;.:-"\t\n #e[]{}!',
    "null",
    "1e308",
    "-1e308",
    "nan",
    "9" * 30,
    "time",
    "ecg",
    "Hz",
    "12:00",
]
PIECES = st.binary(max_size=8) | st.sampled_from(TOKENS).map(str.encode)
EDITS = st.lists(st.tuples(st.floats(0, 1), PIECES, st.booleans()), min_size=1, max_size=6)


@pytest.fixture(scope="module", autouse=True)
def signal_file(folder):
    (folder / "r.dat").write_bytes(COUNTS.tobytes())


def assert_signal_or_input_error(read, content, suffix):
    try:
        signal = read(content, suffix)
    except InputError as error:
        message = str(error)
    else:
        assert signal.samples.size
        assert not np.isinf(signal.samples).any()
        return
    assert "recording" in message or "r.dat" in message
    # The net for libraries' exceptions must not be what hides a fault in the table reader.
    assert "not a readable text file" not in message


@pytest.mark.parametrize("suffix", SEEDS)
@settings(max_examples=40)
@given(edits=EDITS)
def test_a_damaged_file(read, suffix, edits):
    content = bytearray(SEEDS[suffix])
    for place, piece, overwrite in edits:
        at = int(place * len(content))
        content[at : at + len(piece) * overwrite] = piece
    assert_signal_or_input_error(read, bytes(content), suffix)


@settings(max_examples=150)
@given(tokens=st.lists(st.sampled_from([*TOKENS, *"\n,1" * 5]), max_size=80))
def test_a_jumble_of_what_tables_hold(read, tokens):
    assert_signal_or_input_error(read, "".join(tokens), ".csv")


@pytest.mark.parametrize("suffix", SEEDS)
def test_binary_rubbish_is_refused(read, suffix):
    with pytest.raises(InputError):
        read(np.random.default_rng(0).bytes(5000), suffix, rate=250)
