import io

import numpy as np
import pytest

import authcore
from authcore import Signal
from authcore.cli.plots import draw_inspection
from authcore.testing import example_signal


@pytest.fixture
def drawn(tmp_path):
    """The rows of the picture for a profile of these steps, by their titles."""

    def rows(signal, *steps):
        path = tmp_path / "profile.toml"
        path.write_text('modality = "x"\n' + "".join(f'[[steps]]\nuse = "{s}"\n' for s in steps))
        figure = draw_inspection(
            authcore.inspect(signal, authcore.load_profile(path)), r"a $\file$"
        )
        figure.savefig(io.BytesIO(), format="png", dpi=20)
        return {axes.get_title("left"): axes for axes in figure.axes}

    return rows


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_huge_artifact_leaves_the_beats_visible_and_is_shown_as_dropped(drawn):
    clean = example_signal("ecg")
    samples = clean.samples[0].copy()
    height = np.ptp(samples)
    samples[1000:1100] += 100 * height * np.sin(np.arange(100) / 5)
    rows = drawn(Signal(samples, clean.rate_hz, ("I",)), "beat_normalization")
    assert np.ptp(rows["input"].lines[0].get_ydata()[2000:]) > 1 / 12
    assert {entry.split()[0] for entry in legend(rows["beats of I, overlaid"])} == {
        "dropped:",
        "kept",
    }


def test_every_channel_is_drawn_with_every_span_and_its_reason(drawn):
    samples = np.random.default_rng(0).normal(size=(2, 4000)) * np.repeat([1, 20, 1, 20], 1000)
    samples[1, 500:600] = np.nan
    rows = drawn(Signal(samples, 200, ("left", "$right$")), "ttd")
    assert [legend(axes) for axes in rows.values()] == [["left out: missing"], ["left out: rest"]]
    for axes in rows.values():
        assert [label.get_text() for label in axes.get_yticklabels()] == ["left", "$right$"]


@pytest.mark.parametrize("samples", [np.zeros((2, 500)), np.ones(1), np.full(500, np.nan)])
def test_flat_short_and_missing_signals_are_drawn(drawn, samples):
    assert next(iter(drawn(Signal(samples, 250), "contact", "notch"))).startswith("input")
