"""Checks for preprocessors, rejectors and matchers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from authcore.recognition import pipeline
from authcore.recognition.profile import EnrollmentRules, Profile, Step
from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal
from authcore.testing.checks import Checks, declines, require, snapshot
from authcore.testing.examples import example_sets, odd_signals

_LOOKS_S = (3.0, 5.0)


def step_checks(step: Step, examples: Sequence[Signal]) -> Checks:
    """A step is held to the contract by the pipeline itself, so these run it through that."""
    yield from _signal_checks(step, partial(pipeline.apply, step), examples, [])


def matcher_checks(step: Step, examples: Sequence[Signal]) -> Checks:
    """`examples`, if given, start with two takes of one person and one of another."""
    profile = Profile(step.name, Path(), "", "", _LOOKS_S, (), step, EnrollmentRules())
    recognizer = Recognizer(profile)
    sets: list[Sequence[Signal]] = []

    def sample(signal: Signal) -> object:
        made = recognizer.sample(signal)
        return made.features, made.embedding

    yield from _signal_checks(step, sample, examples, sets)
    if sets:
        yield "embeds to one length", lambda: _one_length(recognizer, sets)
        yield "scores each row on its own", lambda: _scores_rows(recognizer, sets[0])
        yield "leaves features and embeddings alone", lambda: _keeps_arrays(recognizer, sets[0])
        yield "has sound optional methods", lambda: _optional_methods(recognizer, sets[0])


def _signal_checks(
    step: Step,
    run: Callable[[Signal], object],
    examples: Sequence[Signal],
    sets: list[Sequence[Signal]],
) -> Checks:
    """The checks on anything that takes a signal. `sets` is filled with those that it accepts."""

    def ordinary() -> None:
        given = [[pipeline.bridge_gaps(signal) for signal in examples]]
        accepted = [
            signals
            for signals in (given if examples else example_sets(step.plugin))
            if not any(declines(partial(run, signal), "an ordinary signal") for signal in signals)
        ]
        require(accepted, "it declined every example; pass your own to assert_conforms")
        sets.extend(accepted)

    def odd() -> None:
        for name, signal in odd_signals(sets[0][0]).items():
            declines(partial(run, signal), name)

    def unchanged() -> None:
        signal = sets[0][0].replace(notes={"check": [1]}, prior={"check": [1]})
        before = snapshot(signal)
        run(signal)
        require(snapshot(signal) == before, "it changed the signal that it was given")

    def repeatable(between: Sequence[Signal], problem: str) -> None:
        first = snapshot(run(sets[0][0]))
        for signal in between:
            declines(partial(run, signal), "the start of a signal")
        require(snapshot(run(sets[0][0])) == first, problem)

    yield "returns finite values of the right shape", ordinary
    if not sets:
        return
    yield "survives flat, short and missing signals", odd
    yield "leaves its input alone", unchanged
    yield "is deterministic", partial(repeatable, [], "the same signal gave two results")
    looks = [*sets[0][1:], *(sets[0][0].crop(0, seconds) for seconds in _LOOKS_S)]
    problem = "its result depends on the signals before, but the engine reruns it at each look"
    yield "keeps no state between chunks", partial(repeatable, looks, problem)


def _embeddings(recognizer: Recognizer, signals: Sequence[Signal]) -> list[np.ndarray]:
    return [recognizer.sample(signal).embedding for signal in signals]


def _one_length(recognizer: Recognizer, sets: Sequence[Sequence[Signal]]) -> None:
    for signals in sets:
        lengths = sorted({len(embedding) for embedding in _embeddings(recognizer, signals)})
        require(len(lengths) == 1, f"recordings of one kind gave embeddings of lengths {lengths}")


def _scores_rows(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    references = np.stack(_embeddings(recognizer, signals))
    together = recognizer.compare(references[0], references)
    apart = [recognizer.compare(references[0], row[None])[0] for row in references]
    tolerance = 1e-4 * float(np.abs(together).max())
    require(np.allclose(together, apart, atol=tolerance), "a score depends on who else is enrolled")
    require(
        len(together) < 3 or together[0] > together[2],
        "a recording scores no higher against itself than against another person",
    )


def _keeps_arrays(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    features = {name: array.copy() for name, array in recognizer.extract(signals[0]).items()}
    references = np.stack(_embeddings(recognizer, signals))
    probe = references[0].copy()
    before = snapshot([features, probe, references])
    for call in (
        partial(recognizer.embed, features),
        partial(recognizer.truncated_probe_embeddings, features),
        partial(recognizer.compare, probe, references),
    ):
        call()
        require(snapshot([features, probe, references]) == before, "it changed an array in place")


def _optional_methods(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    embeddings = _embeddings(recognizer, signals)
    derived = [
        recognizer.combine(embeddings[:2]),
        *recognizer.truncated_probe_embeddings(recognizer.extract(signals[0])),
    ]
    require(
        all(len(embedding) == len(embeddings[0]) for embedding in derived),
        "combine or shorten changes the length of the embedding",
    )
    if recognizer.guards_replay:
        sketch = recognizer.fingerprint(signals[0])
        require(not recognizer.is_replay(sketch, []), "a recording is a replay with no history")
        require(recognizer.is_replay(sketch, [sketch]), "a recording is no replay of itself")
