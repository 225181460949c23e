"""A threshold is tied to what makes the scores, and outlives an upgrade."""

import dataclasses
from dataclasses import dataclass

import msgspec
import numpy as np
import pytest

from authcore import load_profile
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.inheritance import earlier_digest, in_force
from authcore.recognition.profile import Step

FMR = 1e-3
ECG_OF_1_0 = """\
modality = "ecg"
looks_s = [4, 9, 20]
steps = [
  {use = "contact"}, {use = "notch"}, {use = "resample", rate_hz = 200},
  {use = "ttd", keep = "rest"}, {use = "dwt_morphology", highpass_hz = 0},
  {use = "beat_normalization"}, {use = "msdw", subtract_beats = true, theta_mads = 40},
]
matcher = {use = "ecg_embedding"}
"""
# As release 1.0 printed them, and its threshold for the first.
BUILT_IN, THRESHOLD = "6865e8b3c3e9be22e9ab7fe0", 0.5845
EDITED = "527698ce0dc1eeb19c37bad4"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "p.toml").write_text(text)
        return load_profile(tmp_path / "p.toml")

    return load


def with_plugin(plugin, kind="preprocessor"):
    profile, step = load_profile("eeg"), Step("theirs", kind, plugin)
    changes = {"matcher": step} if kind == "matcher" else {"steps": (*profile.steps, step)}
    return dataclasses.replace(profile, **changes)


def fitted(profile):
    scores = np.random.default_rng(0).normal(size=5000)
    return Calibration.fit(scores, profile=profile, source="a test", people=70)


def of_release_1(digest, threshold):
    rates, thresholds = (0.1, FMR), (threshold - 1, threshold)
    return {digest: Calibration(digest, "their manifest", 60, 3540, rates, thresholds, 0.55)}.get


@dataclass(frozen=True)
class Smooth:
    width: float = 3


@dataclass(frozen=True)
class SmoothWithNewOption(Smooth):
    passes: tuple[int, ...] = (1,)


@dataclass(frozen=True)
class SmoothWithNewDefault:
    width: float = 5


class SmoothRewritten(Smooth):
    scoring_revision = 1


@pytest.mark.parametrize("kind", ["preprocessor", "matcher"])
@pytest.mark.parametrize(
    ("later", "kept"),
    [
        (Smooth(3.0), True),
        (SmoothWithNewOption(), True),
        (SmoothWithNewOption(passes=(2,)), False),
        (SmoothWithNewDefault(), False),
        (SmoothRewritten(), False),
    ],
)
def test_threshold_is_kept_exactly_while_a_plugin_scores_the_same(kind, later, kept):
    calibration = Calibration.from_json(fitted(with_plugin(Smooth(), kind)).to_json())
    found = in_force(with_plugin(later, kind), {calibration.digest: calibration}.get)
    assert found == (calibration if kept else None)


def test_new_option_leaves_the_digest_and_a_revision_changes_it():
    digests = [with_plugin(p).digest for p in (Smooth(), SmoothWithNewOption(), SmoothRewritten())]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("later", [SmoothWithNewDefault(), SmoothRewritten()])
def test_matcher_that_scores_differently_embeds_its_templates_again(later):
    assert with_plugin(later, "matcher").model != with_plugin(Smooth(), "matcher").model


def test_names_of_release_1_are_made_again(load):
    assert earlier_digest(load_profile("ecg")) == earlier_digest(load(ECG_OF_1_0)) == BUILT_IN
    assert earlier_digest(load(ECG_OF_1_0.replace("40}", "30}"))) == EDITED


def test_copy_of_the_profile_of_release_1_keeps_deciding(load):
    shipped = builtin_calibration(load_profile("ecg"))
    assert in_force(load(ECG_OF_1_0)).threshold(FMR) >= shipped.threshold(FMR)


def test_edited_profile_decides_only_if_it_had_been_calibrated(load):
    edited = load(ECG_OF_1_0.replace("40}", "30}"))
    assert in_force(edited, of_release_1(BUILT_IN, THRESHOLD)) is None
    assert in_force(edited, of_release_1(EDITED, THRESHOLD)).fits(edited)


def test_changed_scores_get_a_threshold_stricter_than_any_that_was_known(load, monkeypatch):
    from authcore.recognition import inheritance

    release = inheritance._release()
    retrained = msgspec.structs.replace(release.plugins["ecg_embedding"], weights="earlier")
    monkeypatch.setitem(release.plugins, "ecg_embedding", retrained)
    edited = load(ECG_OF_1_0.replace("40}", "30}"))
    loose, usual, strict = (
        in_force(edited, of_release_1(earlier_digest(edited), THRESHOLD + excess))
        for excess in (-0.5, 0, 0.5)
    )
    shipped = builtin_calibration(load_profile("ecg")).threshold(FMR)
    assert shipped < loose.threshold(FMR) == usual.threshold(FMR) < strict.threshold(FMR) - 0.3
    assert usual.inherited


def test_unchanged_plugin_of_a_third_party_keeps_its_threshold():
    profile = with_plugin(Smooth(), "matcher")
    stored = of_release_1(earlier_digest(profile), 7.0)
    assert in_force(profile, stored).threshold(FMR) == pytest.approx(7.0)
    for later in (SmoothWithNewDefault(), SmoothRewritten()):
        assert in_force(with_plugin(later, "matcher"), stored) is None
