"""A threshold is tied to what makes the scores, and outlives an upgrade."""

import dataclasses
from dataclasses import dataclass

import msgspec
import numpy as np
import pytest

from authcore import load_profile
from authcore.recognition.calibration import Calibration, builtin_calibration, in_force
from authcore.recognition.profile import Step
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer

FMR = 1e-3
WITHOUT_FIRST_LOOK = """\
modality = "ecg"
looks_s = [4, 9, 20]
steps = [
  {use = "contact"}, {use = "notch"}, {use = "resample", rate_hz = 200},
  {use = "ttd", keep = "rest"}, {use = "dwt_morphology", highpass_hz = 0},
  {use = "beat_normalization"}, {use = "msdw", subtract_beats = true, theta_mads = 40},
]
matcher = {use = "ecg_embedding"}
"""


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


def outdated(threshold, **recorded):
    """A stored calibration whose digest no profile has any longer."""
    rates, thresholds = (0.1, FMR), (threshold - 1, threshold)
    return Calibration("gone", "their manifest", 60, 3540, rates, thresholds, 0.55, **recorded)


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
    calibration = msgspec.json.decode(
        fitted(with_plugin(Smooth(), kind)).to_json(), type=Calibration
    )
    found = in_force(with_plugin(later, kind), [calibration])
    assert found == (calibration if kept else None)


@pytest.mark.parametrize("declared", [True, False])
def test_step_that_only_refuses_keeps_the_shipped_threshold(declared):
    @dataclass(frozen=True)
    class Liveness:
        only_refuses = declared

    shipped = builtin_calibration(load_profile("eeg"))
    assert in_force(with_plugin(Liveness(), "rejector")) is (shipped if declared else None)


def test_new_option_leaves_the_digest_and_a_revision_changes_it():
    digests = [with_plugin(p).digest for p in (Smooth(), SmoothWithNewOption(), SmoothRewritten())]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("later", [SmoothWithNewDefault(), SmoothRewritten()])
def test_matcher_that_scores_differently_embeds_its_templates_again(later):
    assert with_plugin(later, "matcher").model != with_plugin(Smooth(), "matcher").model


@pytest.fixture
def edited(load):
    return load(WITHOUT_FIRST_LOOK.replace("40}", "30}"))


def test_copy_of_the_builtin_profile_without_its_first_look_keeps_the_threshold(load):
    assert in_force(load(WITHOUT_FIRST_LOOK)) is builtin_calibration(load_profile("ecg"))


def test_edited_profile_decides_only_if_it_had_been_calibrated(edited):
    assert in_force(edited) is None
    assert in_force(edited, [outdated(0.6, options=load_profile("ecg").options)]) is None
    assert in_force(edited, [outdated(0.6, options=edited.options)]).fits(edited)


def test_new_weights_keep_a_calibrated_profile_deciding_and_an_edit_does_not(edited):
    stored = msgspec.structs.replace(fitted(edited), digest="gone", model="ecg_embedding:gone")
    assert in_force(edited, [stored]).inherited
    assert in_force(dataclasses.replace(edited, looks_s=(6.0,)), [fitted(edited)]) is None


@pytest.mark.parametrize("fmr", [0.05, FMR, 1e-6])
@pytest.mark.parametrize("threshold", [-0.5, 1.2])
def test_outdated_calibration_gives_a_threshold_above_its_own_and_the_shipped(
    edited, threshold, fmr
):
    stored, shipped = outdated(threshold), builtin_calibration(load_profile("ecg"))
    found = in_force(edited, [stored]).threshold(fmr)
    assert found >= stored.threshold(fmr)
    assert found > shipped.threshold(fmr)


def test_outdated_calibration_of_another_matcher_is_not_used(edited):
    assert in_force(edited, [outdated(0.9, model="theirs:1")]) is None
    assert not in_force(load_profile("ecg"), [outdated(0.9, model="theirs:1")]).inherited


def test_threshold_on_another_scale_shuts_out_only_a_profile_that_has_no_other(edited):
    assert not in_force(load_profile("ecg"), [outdated(9.0)]).inherited
    assert in_force(edited, [outdated(9.0), outdated(1.0)]).threshold(FMR) == pytest.approx(1)
    assert in_force(edited, [outdated(9.0)]).threshold(FMR) == pytest.approx(9)


def test_margin_for_an_unknown_sensor_is_not_added_to_an_outdated_threshold(edited):
    scorer = Scorer(Recognizer(edited), in_force(edited, [outdated(1.2)]))
    assert scorer.threshold(FMR) == pytest.approx(1.2)


def test_third_party_matcher_keeps_deciding_only_while_it_is_unchanged():
    profile = with_plugin(Smooth(), "matcher")
    for stored in (
        outdated(7, model=m, possible_models=(profile.model,)) for m in (profile.model, "")
    ):
        assert 7 <= in_force(profile, [stored]).threshold(FMR) < 7.2
        for later in (SmoothWithNewDefault(), SmoothRewritten()):
            assert in_force(with_plugin(later, "matcher"), [stored]) is None
    assert in_force(profile, [outdated(7)]) is None
