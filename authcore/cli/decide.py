"""`verify` and `identify`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from authcore.cli.context import (
    PATH,
    F,
    json_option,
    seconds_option,
    secret,
    sensor_option,
    signal_options,
)
from authcore.cli.display import report, warn
from authcore.cli.inputs import Inputs, refuse_file_as_name
from authcore.decision import Decision
from authcore.errors import Refused, Retry
from authcore.policy.person import normalize_name
from authcore.text import sentence

_EXIT_CODES = {"accept": 0, "reject": 1, "retry": Retry.exit_code, "refused": Refused.exit_code}


def _attempt_options(command: F) -> F:
    file = click.argument("file", required=False, type=PATH)
    badge = click.option("--badge", metavar="NUMBER", help="The badge that was presented.")
    pin = click.option("--pin", is_flag=True, help="Ask for the PIN, or read it from stdin.")
    return file(sensor_option(signal_options(seconds_option(badge(pin(json_option(command)))))))


@click.command()
@click.argument("person")
@_attempt_options
def verify(person: str, **options: Any) -> int:
    """Decide whether FILE, or the signal from a sensor, is PERSON's."""
    refuse_file_as_name(person, "verify")
    return _decide(normalize_name(person), **options)


@click.command()
@_attempt_options
def identify(**options: Any) -> int:
    """Decide whose FILE, or the signal from a sensor, is. The answer may be nobody.

    The threshold tightens with the number of people, so that the false-match rate holds for the
    whole search.
    """
    return _decide(None, **options)


def _decide(
    person: str | None,
    file: Path | None,
    sensor: str | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    seconds: float | None,
    badge: str | None,
    pin: bool,
    as_json: bool,
) -> int:
    inputs = Inputs.open(profile, rate, channel, sensor)
    signals, source = inputs.take(
        [file] if file else [], seconds or inputs.engine.profile.looks_s[-1]
    )
    probe, typed = signals[0] if signals else None, secret("PIN") if pin else None
    if person is None:
        decision = inputs.engine.identify(
            probe, sensor=source, badge=badge, pin=typed, seconds=seconds
        )
    else:
        decision = inputs.engine.verify(
            person, probe, sensor=source, badge=badge, pin=typed, seconds=seconds
        )
    warn(*decision.warnings)
    report(as_json, decision.to_json(), describe(decision))
    return _EXIT_CODES[decision.outcome]


def describe(decision: Decision) -> str:
    """A decision in a line, with which side of the threshold is a match."""
    if decision.outcome == "retry":
        return f"Retry ({decision.reason}). Nothing was compared."
    if decision.outcome == "refused":
        return f"Refused{f' for {decision.person}' if decision.person else ''} ({decision.reason})."
    if decision.score is None or decision.threshold is None:
        evidence = sentence(decision.reason)
    else:
        evidence = (
            f"Score {decision.score:.3f} after {decision.seconds:.1f} s; "
            f"{decision.threshold:.3f} or higher is a match."
        )
    if decision.code == "step_up":
        evidence += " It was a near miss, and the PIN was right."
    if decision.accepted:
        return f"Accepted: {decision.person}. {evidence}"
    return f"Rejected: {f'not {decision.person}' if decision.person else 'nobody'}. {evidence}"
