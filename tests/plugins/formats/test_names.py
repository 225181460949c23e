"""Names, units and counts around a table, as LabChart and BIOPAC write them."""

import numpy as np
import pytest

from authcore import InputError
from support.recordings import COUNT, COUNTS, WAVE, table

LABCHART = "Interval=\t0.004 s\nExcelDateTime=\t4.38e+04\t01/01/20 10:00:00\nChannelTitle=\t{}\n"
LABCHART += (
    "Range=\t2.000 mV\t500.0 mV\nUnitName=\t*\t*\nTopValue=\t*\t148.5\nBottomValue=\t*\t-1\n"
)
BIOPAC = "a.acq\n4 msec/sample\n2 channels\nPPG - PPG100C\nVolts\nECG - ECG100C\nmV\n"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (LABCHART.format("Flow L/s\tECG"), "{t:.3f}\t{w}\t{v}"),
        (LABCHART.format("Flow L/s\tECG"), "{w}\t{v}"),
        (LABCHART.format("Volume\tECG"), "{t:.3f}\t{us:.1f}\t{v}"),
        (LABCHART.format("Tidal\tECG"), "{t:.3f}\t{us:.1f}\t{v}"),
        (BIOPAC + f"sec\tCH1\tCH2\n\t{COUNT}\t{COUNT}\n", "{t:.3f}\t{w}\t{v}"),
        (BIOPAC + f"CH1\tCH2\t\n{COUNT}\t{COUNT}\t\n", "{w}\t{v}\t"),
        (BIOPAC + "CH1,CH2,\n9000,9000,\n", "{w},{v},"),
        (BIOPAC + f"milliSec,CH1,CH2,\n,{COUNT} samples,{COUNT} samples\n", "{ms:.0f},{w},{v},"),
        (f"time,resp,ecg\ns,L/s,mV\n{COUNT},{COUNT},{COUNT}\n", "{t:.3f},{w},{v}"),
        ("Sample rate: 250\nFlow L/s,ECG\n", "{us:.1f},{v}"),
        ("Sample rate: 250\nSlope m/s,Skin uS,ECG\n", "{us:.1f},{us:.1f},{v}"),
        ("Sample rate: 250\nSlope,Skin,ECG\nm/s,µS,mV\n", "{us:.1f},{us:.1f},{v}"),
        ("time,Depth,ECG\n", "{t:.3f},{us:.1f},{v}"),
        ("Sample rate: 250\nECG,Depth\n", "{v},{t:.1f}{i:04}"),
    ],
    ids=range(14),
)
def test_the_ecg_is_found_with_its_rate_and_nothing_added(read, header, row):
    signal = read(table(header, row))
    assert (signal.rate_hz, signal.warnings) == (250, ())
    np.testing.assert_array_equal(signal.samples, [WAVE])


def test_listed_names_never_slip_onto_the_time(read):
    header = LABCHART.format("ECG\tFlow")
    for row in ("{t:.3f}\t{v}\t", "{t:.3f}\t{v}\t{w}\t7", "{t:.3f}\t01/01/20\t{v}\t{w}"):
        np.testing.assert_array_equal(read(table(header, row)).samples, [WAVE])
    with pytest.raises(InputError, match="no samples in its column ECG"):
        read(table(header, "{t:.3f}\t\t{w}"))


def test_a_channel_is_asked_for_by_its_name_above_the_table(read):
    text = table(LABCHART.format("Flow L/s\tECG"), "{t:.3f}\t{w}\t{v}")
    np.testing.assert_array_equal(read(text, channel="Flow L/s").samples, [-WAVE])


def test_labcharts_settings_between_blocks_are_no_samples(read):
    block = table(LABCHART.format("ECG\tFlow"), "{t:.3f}\t{v}\t{w}")
    signal = read(block + block.replace("4.38e", "4.39e"))
    np.testing.assert_array_equal(signal.samples[0], [*WAVE, np.nan, *WAVE])


@pytest.mark.parametrize(("before", "count", "after"), [(2500, 1500, 0), (0, 1500, 9), (900, 0, 0)])
def test_leads_that_are_off_keep_their_time(read, before, count, after):
    values = ["!"] * before + COUNTS[:count].tolist() + ["!"] * after
    signal = read("\r\n".join(map(str, values)) + "\r\n", rate=250)
    np.testing.assert_array_equal(signal.samples[0], [np.nan if v == "!" else v for v in values])


def test_a_last_row_that_is_cut_short_is_reported(read):
    signal = read(table("time,ecg\n", "{t:.3f},{v}") + "6.00")
    assert (signal.samples.size, "cut short" in signal.warnings[0]) == (COUNT, True)
