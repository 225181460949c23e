"""Every step, of this plugin and of the filters, on signals that are barely signals."""

import numpy as np
import pytest

from authcore import Signal
from harness.experiments import step

STEPS = [
    *((use, {}) for use in ("resample", "notch", "bandpass", "median", "dwt_morphology")),
    ("dwt_morphology", {"shrinkage": "hard", "threshold": "offset"}),
    ("median", {"window_s": 0.2}),
    ("msdw", {}),
    ("msdw", {"lowpass_hz": 0, "polarity": "both"}),
    ("touch", {}),
    ("ttd", {}),
    ("ttd", {"keep": "rest"}),
    ("ttd", {"m": 5, "r0": 4, "m1": 5, "r1": 3, "zeta": "maximum", "rest_s": 1}),
    ("ttd", {"false_alarm": 0.001}),
]


@pytest.mark.parametrize(("use", "options"), STEPS)
@pytest.mark.parametrize("rate", [100, 512.5])
def test_flat_short_and_missing_signals_give_finite_results(use, options, rate):
    run, random = step(use, **options), np.random.default_rng(0)
    for count in (2, 3, 4, 7, 26, 120, 1500):
        noise = random.normal(size=(2, count))
        holed = np.where(np.arange(count) % 100 < 40, np.nan, noise)
        for samples in (
            0 * noise,
            0 * noise + 512,
            noise,
            holed,
            np.nan * noise,
            noise * [[1], [0]],
        ):
            result = run(Signal(samples, rate))
            assert np.isfinite(result.samples).all()
            assert all(0 <= span.start < span.end <= count / rate for span in result.rejected)
