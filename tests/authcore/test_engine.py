import dataclasses
import sys

import numpy as np
import pytest

import authcore
from authcore import Findings, InputError, PluginError, Refused, Retry, Signal, Span
from authcore.access.context import account_of
from authcore.recognition.profile import Step
from authcore.store.records import REFERENCES
from support.simulated import flat, heartbeat
from support.sites import NEAR, score_at


@dataclasses.dataclass(frozen=True)
class Altered:
    """The default matcher, with some of its members replaced."""

    label: str
    inner: dataclasses.InitVar[object]
    members: dataclasses.InitVar[dict]

    def __post_init__(self, inner, members):
        self.__dict__.update(_inner=inner, **members)

    def __getattr__(self, name):
        if name == "cohort_embeddings" and "compare" in vars(self):
            raise AttributeError(name)  # Scores against a cohort do not come from `compare`.
        return getattr(self._inner, name)


def with_matcher(bench, **members):
    matcher = bench.profile.matcher
    plugin = Altered(", ".join(members), matcher.plugin, members)
    return bench.engine_with(matcher=dataclasses.replace(matcher, plugin=plugin))


def with_step(bench, kind, plugin):
    return bench.engine_with(steps=(*bench.profile.steps, Step("extra", kind, plugin)))


def test_python_api_on_real_people(tmp_path, data):
    def recording(person, number):
        return authcore.read(data / "ecgid" / f"Person_{person}" / f"rec_{number}.hea")

    with authcore.Engine.create(tmp_path) as engine:
        engine.enroll("p10", recording(10, 1))
    with authcore.Engine.open(tmp_path) as engine:
        assert engine.verify("p10", recording(10, 2)).accepted
        assert not engine.verify("p10", recording(12, 1))


def test_decision_comes_early_for_a_clear_answer_and_listens_on_otherwise(local, monkeypatch):
    local.enroll("a")
    looks = []
    accept = local.engine.verify("a", heartbeat("a", 1))
    stranger = local.engine.verify("a", heartbeat("b"), on_look=looks.append)
    first_usable = next(look.seconds for look in looks if not look.retry)
    assert (stranger.outcome, stranger.seconds) == ("reject", first_usable)
    assert first_usable <= 4
    looks.clear()
    score_at(monkeypatch, NEAR)
    longest = min(20, local.profile.looks_s[-1])
    reject = local.engine.verify("a", heartbeat("b"), on_look=looks.append)
    assert (accept.outcome, reject.outcome) == ("accept", "reject")
    assert accept.seconds < reject.seconds == longest
    earlier = [seconds for seconds in local.profile.looks_s if seconds < longest]
    assert [look.seconds for look in looks] == [*earlier, longest]
    assert (
        reject.score
        == max(s.score for s in looks if not s.retry)
        < reject.threshold
        <= accept.score
    )
    assert local.engine.verify("a", heartbeat("b"), seconds=6).seconds == 6


def test_decision_is_audited_before_it_is_returned(bench):
    bench.enroll("a")
    decisions = [
        bench.visit("a"),
        bench.visit("b", "a"),
        bench.visit("b"),
        bench.engine.verify("a", flat()),
    ]
    outcomes = ["accept", "reject", "refused", "retry"]
    assert [decision.outcome for decision in decisions] == outcomes
    assert [entry["outcome"] for entry in bench.entries()[-4:]] == outcomes


def test_identify_tightens_with_the_number_enrolled_and_follows_changes(bench):
    assert bench.engine.identify(bench.fresh("a")).outcome == "reject"
    bench.enroll("a")
    alone = bench.engine.identify(bench.fresh("a"))
    assert alone.threshold == pytest.approx(bench.visit("a").threshold)
    bench.enroll("b", "c", "d")
    among_four = bench.engine.identify(bench.fresh("c"))
    assert (alone.person, among_four.person) == ("a", "c")
    assert among_four.threshold > bench.visit("a").threshold
    bench.roster.remove("c")
    bench.engine.enroll("b", heartbeat("e"), replace=True)
    found = [bench.engine.identify(bench.fresh(name)).person for name in "abcde"]
    assert found == ["a", None, None, "d", "b"]


def test_identify_says_when_its_rate_is_extrapolated(local):
    local.configure("policy", fmr=1e-6)
    local.enroll(*"abcdef")
    assert "extrapolated" in " ".join(local.engine.identify(local.fresh("a")).warnings)


def test_enrolling_twice_needs_add_or_replace(bench):
    bench.enroll("a")
    with pytest.raises(Refused, match="--add"):
        bench.enroll("a")
    assert bench.engine.enroll("a", heartbeat("a", 1), add=True).templates == 2
    assert bench.engine.enroll("a", heartbeat("b"), replace=True).templates == 1
    assert (bench.visit("a").outcome, bench.visit("b", "a").outcome) == ("reject", "accept")


def test_enrollment_must_be_one_person(local):
    local.enroll("a")
    spliced = Signal(
        np.hstack([heartbeat(name, 0, 10).samples for name in "bc"]), heartbeat("b").rate_hz
    )
    for name, signals in (
        ("x", [spliced]),
        ("x", [heartbeat("b"), heartbeat("c")]),
        ("a", [heartbeat("b")]),
    ):
        with pytest.raises(Retry):
            local.engine.enroll(name, *signals, add=True)
    assert [(e.person.name, e.person.templates) for e in local.roster.everyone()] == [
        ("a", {"ecg": 1})
    ]


def test_enrollment_warns_of_a_lookalike_and_records_consent(local):
    assert local.engine.enroll("a", heartbeat("a")).warnings == ()
    (warning,) = local.engine.enroll("alias", heartbeat("a", 1), consent="form 12").warnings
    assert "alias matches a," in warning
    assert local.roster.show("alias")["consent"] == {
        "time": "2031-03-03T12:00:00+00:00",
        "note": "form 12",
    }


@pytest.mark.parametrize("decide", ["verify", "identify"])
def test_templates_from_an_earlier_model_are_recomputed(bench, decide):
    with_matcher(bench, embed=lambda features: np.ones(3), compare=lambda p, r: r @ p * 1e3).enroll(
        "a", heartbeat("a")
    )
    claim = ["a"] if decide == "verify" else []
    assert getattr(bench.engine, decide)(*claim, bench.fresh("a")).accepted
    with bench.context.store.transaction("read") as tx:
        (reference,) = REFERENCES.get(tx, account_of(tx, "a"), "ecg").values()
    assert reference.model == bench.profile.model


def test_template_never_meets_a_probe_of_another_modality(local):
    local.enroll("a")
    other = local.engine_with(modality="other")
    assert other.verify("a", local.fresh("a")).reason.startswith("not enrolled")
    assert other.identify(local.fresh("a")).outcome == "reject"
    other.enroll("a", heartbeat("b"))
    assert local.roster.get("a").person.templates == {"ecg": 1, "other": 1}
    assert (other.verify("a", local.fresh("b")).accepted, local.visit("b", "a").accepted) == (
        True,
        False,
    )


def test_notes_come_back_after_enrollment_and_accepts_only(local):
    seen = []

    def count(signal):
        seen.append(signal.prior.get("visits"))
        return Findings([], {"visits": signal.prior.get("visits", 0) + 1})

    engine = with_step(local, "rejector", count)
    engine.enroll("a", heartbeat("a"))
    first_seen = []
    for name in "aba":
        seen.clear()
        engine.verify("a", local.fresh(name))
        first_seen.append(seen[0])
    assert first_seen == [1, 2, 2]


def test_edited_profile_enrolls_but_does_not_decide(local):
    engine = authcore.Engine(local.context, dataclasses.replace(local.profile, looks_s=(5.0,)))
    assert "calibrate" in engine.enroll("a", heartbeat("a")).warnings[0]
    with pytest.raises(InputError, match="authcore calibrate"):
        engine.verify("a", local.fresh("a"))


@pytest.mark.parametrize(
    "members",
    [
        {"compare": lambda probe, references: np.full(len(references), np.nan)},
        {"compare": lambda probe, references: np.full(len(references), np.inf)},
        {"compare": lambda probe, references: np.full(2, 1e9)},
        {"compare": lambda probe, references: 1e9},
        {"compare": lambda probe, references: 1 / 0},
        {"compare": lambda probe, references: sys.exit(0)},
        {"extract": lambda signal: {"beats": np.array([np.nan])}},
        {"extract": lambda signal: None},
        {"is_replay": lambda sketch, history: 1 / 0},
        {"sketch": lambda signal: None},
    ],
)
def test_broken_matcher_never_accepts(local, members):
    local.enroll("a")
    engine = with_matcher(local, compare=local.profile.matcher.plugin.compare)
    engine.scorer()  # The site is measured while the matcher still works.
    vars(engine.profile.matcher.plugin).update(members)
    with pytest.raises(PluginError):
        engine.verify("a", local.fresh("a"))
    assert local.entries()[-1]["outcome"] == "error"


@pytest.mark.parametrize("claim", [["a"], []])
def test_matcher_that_fails_while_the_site_is_measured_is_audited(local, claim):
    local.enroll("a")
    local.enroll("b")
    engine = with_matcher(local, compare=lambda probe, references: 1 / 0)
    decide = engine.verify if claim else engine.identify
    with pytest.raises(PluginError):
        decide(*claim, local.fresh("a"))
    entry = local.entries()[-1]
    assert (entry["action"], entry["outcome"]) == (decide.__name__, "error")


@pytest.mark.parametrize(
    ("kind", "plugin"),
    [
        (
            "preprocessor",
            lambda s: s.replace(samples=np.where(s.samples == s.samples.max(), np.nan, s.samples)),
        ),
        ("preprocessor", lambda s: s.replace(samples=s.samples[:, 100:])),
        ("preprocessor", lambda s: s.replace(samples=s.samples[None])),
        ("preprocessor", lambda s: s.replace(notes={"n": float("nan")})),
        ("preprocessor", lambda s: s.samples),
        ("preprocessor", lambda s: s.samples.fill(0)),
        ("rejector", lambda s: [Span(0, float("nan"), "why")]),
        ("rejector", lambda s: [Span(2, 1, "why")]),
        ("rejector", lambda s: [(0, 1)]),
        ("rejector", lambda s: None),
    ],
)
def test_broken_step_never_accepts(local, kind, plugin):
    local.enroll("a")
    with pytest.raises(PluginError, match="extra"):
        with_step(local, kind, plugin).verify("a", local.fresh("a"))


def test_signal_that_is_all_left_out_is_a_retry(local):
    local.enroll("a")
    engine = with_step(local, "rejector", lambda signal: [Span(0, signal.seconds, "moving")])
    assert engine.verify("a", local.fresh("a")).outcome == "retry"
    for samples in (
        np.full(5000, np.nan),
        np.full(5000, np.inf),
        np.empty(0),
        np.full(5000, 1e308),
    ):
        assert local.engine.verify("a", Signal(samples, 250)).outcome == "retry"


@pytest.mark.parametrize("probe", ["file.csv", np.zeros(100)])
def test_probe_must_be_a_signal(local, probe):
    with pytest.raises(InputError, match=r"authcore\.read"):
        local.engine.verify("a", probe)
