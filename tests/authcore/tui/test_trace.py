import numpy as np

from authcore.tui import trace


def test_dots_are_those_of_the_unicode_chart():
    rising = np.array([0.0, 1, 2, 3])
    cells = trace.dots(rising, rising, (0, 3), rows=1)
    assert trace.characters(cells) == [
        "\N{BRAILLE PATTERN DOTS-67}\N{BRAILLE PATTERN DOTS-24}",
    ]


def test_one_sample_peak_keeps_its_height_at_any_zoom():
    samples = np.zeros(100_000)
    samples[54_321] = 5
    for columns in (2, 160, 999):
        _, high = trace.envelope(samples, np.linspace(0, len(samples), columns + 1))
        assert np.nanmax(high) == 5


def test_gap_is_drawn_as_nothing():
    samples = np.concatenate([np.ones(40), np.full(60, np.nan)])
    low, high = trace.envelope(samples, np.linspace(0, 100, 5))
    assert trace.characters(trace.dots(low, high, (0, 1), rows=1))[0][1] == " "
