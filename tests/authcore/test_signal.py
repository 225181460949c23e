import numpy as np
import pytest

from authcore import Epochs, InputError, Signal, Span
from authcore.recognition.pipeline import apply, bridge_gaps
from authcore.recognition.profile import Step


def test_signal_is_immutable_and_keeps_no_link_to_its_source():
    source = np.arange(4.0)
    signal = Signal(source, 2, notes={"a": 1})
    source[0] = 9
    assert signal.samples.tolist() == [[0, 1, 2, 3]]
    with pytest.raises(ValueError, match="read-only"):
        signal.samples[0, 0] = 9
    with pytest.raises(TypeError):
        signal.notes["a"] = 2


@pytest.mark.parametrize("rate", [0, -1, float("nan"), float("inf")])
def test_rate_must_be_a_positive_number(rate):
    with pytest.raises(InputError, match="sampling rate"):
        Signal(np.zeros(4), rate)


def test_spans_and_masks_are_inverses():
    mask = np.array([1, 0, 0, 1, 1, 0, 1], dtype=bool)
    spans = Span.where(mask, 2, "why")
    assert [(span.start, span.end) for span in spans] == [(0, 0.5), (1.5, 2.5), (3, 3.5)]
    assert Signal(np.zeros(7), 2, rejected=spans).usable.tolist() == (~mask).tolist()


def test_crop_moves_spans_to_its_own_clock():
    part = Signal(np.arange(10.0), 1, rejected=[Span(0, 1, "a"), Span(3, 9, "b")]).crop(2, 6)
    assert (part.samples.tolist(), part.rejected) == ([[2, 3, 4, 5]], (Span(1, 4, "b"),))


def test_channel_is_picked_by_name_before_index():
    signal = Signal(np.eye(3), 1, ("ECG", "0", "x"))
    assert [signal.pick(c).channels[0] for c in ("ecg", "0", 0, "2")] == ["ECG", "0", "ECG", "x"]
    with pytest.raises(InputError, match=r"0 \(ECG\)"):
        signal.pick(3)


def test_gap_is_bridged_for_filters_but_left_out():
    bridged = bridge_gaps(Signal([0, np.nan, np.inf, 3], 1))
    assert bridged.samples.tolist() == [[0, 1, 2, 3]]
    assert bridged.rejected == (Span(1, 3, "missing", "input"),)


def test_span_drops_the_epochs_that_it_overlaps():
    epochs = Epochs(np.zeros((3, 1, 2)), 1, [0, 2, 4], (None, None, "earlier"), ("ch0",))
    step = Step("blinks", "rejector", lambda signal: [Span(2, 5, "blink")])
    result = apply(step, Signal(np.zeros(6), 1, epochs=epochs))
    assert result.epochs.reasons == (None, "blink", "earlier")
    assert result.rejected == (Span(2, 5, "blink", "blinks"),)


def test_a_readers_warnings_stay_with_any_part_of_the_recording():
    signal = Signal(np.zeros((2, 100)), 10, warnings=["It is cut short."])

    for part in (signal.crop(1, 2), signal.pick(1), signal.replace(unit="mV")):
        assert part.warnings == ("It is cut short.",)
