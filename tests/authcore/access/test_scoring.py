"""The site's measurement of itself, in the store."""

import dataclasses

import pytest

from authcore import Engine
from authcore.access import scoring
from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Recognizer
from authcore.store.kinds import MEASUREMENTS
from authcore.store.records import CALIBRATIONS
from support.simulated import heartbeat

PEOPLE = [f"p{number}" for number in range(15)]


@pytest.fixture
def measurings(monkeypatch):
    """How many people each measurement was of."""
    sizes, measure = [], scoring.measure

    def counted(recognizer, calibration, members):
        sizes.append(len(members))
        return measure(recognizer, calibration, members)

    monkeypatch.setattr(scoring, "measure", counted)
    return sizes


def findings(bench):
    return {finding.check: finding for finding in bench.engine.doctor.store()}


def test_enrolling_measures_the_site_once_for_every_later_program(bench, measurings):
    bench.enroll(*PEOPLE[:3])
    threshold = bench.engine.scorer().threshold(1e-3)
    bench.engine.keys.rotate()
    bench.reopen()
    assert bench.visit("p0").threshold == threshold
    assert measurings == [0, 1, 2, 3]


def test_another_program_embeds_only_the_newcomer(local, monkeypatch):
    local.enroll(*PEOPLE[:4])
    local.reopen()
    embedded, stand_ins = [], Recognizer.truncated_probe_embeddings
    monkeypatch.setattr(
        Recognizer, "truncated_probe_embeddings", lambda *a: embedded.append(1) or stand_ins(*a)
    )
    local.enroll("newcomer")
    assert (len(embedded), local.engine.scorer().evidence.people) == (1, 5)


def test_removed_person_leaves_the_measurement_even_if_nothing_renews_it(local, measurings):
    local.enroll(*PEOPLE)
    local.roster.remove("p3")  # As a crash would leave it.
    with local.context.store.transaction("read") as tx:
        assert MEASUREMENTS.all(tx)
        assert scoring.MeasuredPeople(tx, Recognizer(local.profile)).load(tx) is None
    assert local.visit("p0").accepted
    local.reopen()
    assert local.engine.scorer().evidence.people == 14
    assert measurings[-2:] == [15, 14]


def test_damaged_enrollment_or_measurement_holds_nobody_else_up(local):
    local.enroll(*PEOPLE[:4])
    with local.context.store.transaction("exclusive") as tx:
        tx.connection.execute(
            "UPDATE records SET sealed = ? WHERE person = ?", b"x", local.id_of("p1")
        )
        tx.connection.execute("UPDATE site_records SET sealed = ? WHERE kind LIKE 'measure%'", b"x")
    local.reopen()
    assert local.visit("p0").accepted
    assert local.engine.scorer().evidence.people == 3


def test_doctor_gives_the_evidence_and_names_lookalikes(local):
    local.enroll(*PEOPLE[:5])
    assert "look-alikes" not in findings(local)
    local.engine.enroll("twin", heartbeat("p2", 1))
    found = findings(local)
    assert "p2 and twin" in found["look-alikes"].detail
    assert "5 people, this site can confirm an FMR down to 30%" in found["evidence"].detail
    assert local.visit("p2").accepted


def test_profile_with_an_outdated_calibration_keeps_deciding(local):
    edited = dataclasses.replace(local.profile, looks_s=(6.0,))
    earlier = Calibration("gone", "then", 60, 3540, (0.1, 1e-3), (-0.5, 0.6), 0.55)
    with local.context.store.transaction("exclusive") as tx:
        CALIBRATIONS.put(tx, earlier.digest.encode(), earlier)
    local.enroll("ada")
    engine = Engine(local.context, edited)
    assert engine.verify("ada", local.fresh("ada")).accepted
    assert not engine.verify("ada", local.fresh("bob")).accepted
