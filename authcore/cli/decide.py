"""`enroll`, `verify`, `identify`, and `demo`, which shows all three."""

import dataclasses
import itertools
import os
import tempfile
from pathlib import Path
from typing import Any

import click

from authcore.cli import inputs
from authcore.cli.inputs import PATH, JsonCommand, given, open_engine, reading
from authcore.cli.outputs import report, say, shown_capture, warn
from authcore.decision import Decision
from authcore.engine import Claim, Engine, OpenSource
from authcore.errors import InputError, Refused, Retry
from authcore.policy.person import BY_OPERATOR, normalize_name
from authcore.policy.schedule import parse_duration, show_duration
from authcore.sensing.choice import choose_sensor
from authcore.signal import Signal
from authcore.text import counted, sentence

_EXIT_CODES = {"accept": 0, "reject": 1, "retry": Retry.exit_code, "refused": Refused.exit_code}


def _name(context: click.Context, _argument: click.Parameter, person: str) -> str:
    """With the name forgotten, a recording's path would be enrolled, or tried, as a person."""
    if Path(person).suffix and os.path.isfile(person):  # noqa: PTH113
        example = f"{context.command_path} NAME FILE"
        raise InputError(f"{person} is a file; name the person first, as in `{example}`.")
    return normalize_name(person)


def _sensor(engine: Engine, has_file: bool, seconds: float) -> OpenSource | None:
    """Beside a file there is one only if --sensor was given, and the engine refuses the two."""
    if has_file and not given("sensor"):
        return None
    return lambda: shown_capture(engine.sensor(given("sensor"), **reading()), seconds)


@click.command(cls=JsonCommand)
@click.argument("person", callback=_name)
@click.argument("files", nargs=-1, type=PATH)
@click.option("--add", is_flag=True, help="Keep earlier templates, such as another day's.")
@click.option("--replace", is_flag=True, help="Drop earlier templates.")
@click.option("--override", is_flag=True, help="With --add: even if unlike their earlier days.")
@click.option("--at-kiosk", is_flag=True, help="Print a code with which they enrol at the kiosk.")
@click.option("--valid", metavar="TIME", help="How long that code works, such as 2d. Default: 15m.")
@click.option("--consent", default=BY_OPERATOR, metavar="NOTE", help="How they consented.")
@inputs.signal_options
@inputs.seconds_option
def enroll(person: str, files: list[Path], at_kiosk: bool, valid: str | None, **how: Any) -> int:
    """Enrol PERSON from recordings or, with no file, from a sensor.

    Running this confirms that they have agreed, and records that with the time.
    """
    if at_kiosk and (files or given("sensor") or how["override"]):
        raise InputError("--at-kiosk takes no file, --sensor or --override.")
    if valid and not at_kiosk:
        raise InputError("--valid is how long a code works; pass --at-kiosk with it.")
    engine = open_engine().connect()
    try:
        if at_kiosk:
            _invite(engine, person, parse_duration(valid or "15m"), how["add"], how["replace"])
        else:
            _enroll(engine, person, files, **how)
    except Retry as error:
        failure = {"outcome": "retry", "person": person, "reason": str(error)}
        report(failure, f"Not enrolled; try again ({error}).")
        return error.exit_code
    except Refused as error:
        report({"outcome": "refused", "person": person, "reason": str(error)}, str(error))
        return error.exit_code
    return 0


def _invite(engine: Engine, name: str, valid_s: int, add: bool, replace: bool) -> None:
    issued = engine.invitations.for_name(name, valid_s, add=add, replace=replace)
    warn(*issued.warnings)
    code = issued[0].code
    report(
        {"outcome": "invited", "person": name, "reason": None, "code": code, "valid_s": valid_s},
        f"Enrolment code for {name}: {code}\n"
        f"They type it at the kiosk. It works once, within {show_duration(valid_s)}.",
    )


def _enroll(engine: Engine, name: str, files: list[Path], **how: Any) -> None:
    sensor = _sensor(engine, bool(files), how["seconds"] or engine.profile.enrolment.seconds)
    signals = [engine.read(file, **reading()) for file in files]
    done = engine.enroll(name, *signals, sensor=sensor, **how)
    person = engine.roster.get(name).person
    needs_factor = engine.site.outputs and engine.policy.in_force().factors != ()
    if needs_factor and not (person.badge or person.pin):
        warn("A door needs their badge or PIN too; give one with `authcore people set`.")
    text = f"Enrolled {name} from {done.seconds:.0f} s of {done.modality.upper()}"
    if done.epochs and done.modality.startswith("ecg"):
        text += f", {counted(done.epochs, 'good beat')}"
    text += f"; they now have {counted(done.templates, 'template')}."
    report({"outcome": "enrolled", "reason": None, **dataclasses.asdict(done)}, text)


attempt_options = inputs.together(
    click.argument("file", required=False, type=PATH),
    inputs.signal_options,
    inputs.seconds_option,
    click.option("--badge", metavar="NUMBER", help="The badge that was presented."),
    click.option("--pin", is_flag=True, help="Ask for the PIN, or read it from stdin."),
)


@click.command(cls=JsonCommand)
@click.argument("person", callback=_name)
@attempt_options
def verify(person: str, **options: Any) -> int:
    """Decide whether FILE, or the signal from a sensor, is PERSON's."""
    return _decide(person, **options)


@click.command(cls=JsonCommand)
@attempt_options
def identify(**options: Any) -> int:
    """Decide whose FILE, or the signal from a sensor, is. The answer may be nobody."""
    return _decide(None, **options)


def _decide(person: str | None, file: Path | None, seconds: float | None, **factors: Any) -> int:
    engine = open_engine().connect()
    sensor = _sensor(engine, bool(file), seconds or engine.profile.looks_s[-1])
    probe = engine.read(file, **reading()) if file else None
    pin = inputs.secret("PIN") if factors["pin"] else None
    claim = Claim(person, factors["badge"], pin)
    decision = engine.decide(claim, probe, sensor=sensor, seconds=seconds)
    report(decision.to_json(), _describe(decision))
    return _EXIT_CODES[decision.outcome]


def _describe(decision: Decision) -> str:
    if decision.outcome == "retry":
        return f"Retry ({decision.reason}). Nothing was compared."
    if decision.outcome == "refused":
        return f"Refused{f' for {decision.person}' if decision.person else ''} ({decision.reason})."
    if decision.score is None or decision.threshold is None:
        evidence = sentence(decision.reason)
    else:
        evidence = f"Score {decision.score:.3f} after {decision.seconds:.1f} s;"
        evidence += f" {decision.threshold:.3f} or higher is a match."
    if decision.code == "step_up":
        evidence += " It was a near miss, and the PIN was right."
    if decision.accepted:
        return f"Accepted: {decision.person}. {evidence}"
    return f"Rejected: {f'not {decision.person}' if decision.person else 'nobody'}. {evidence}"


@click.command()
def demo() -> None:
    """Enrol simulated people into a throwaway store, and show each kind of decision."""
    say("These people are simulated, and their store is thrown away. The engine is the real one.")
    with tempfile.TemporaryDirectory() as home, Engine.create(home) as engine:
        seeds = itertools.count()

        def measure(person: str, contact: str = "good") -> Signal:
            options = {"name": person, "contact": contact, "speed": 1000, "seed": next(seeds)}
            site = dataclasses.replace(engine.site, sensor={"use": "simulated", **options})
            with choose_sensor(site, engine.registry).capture() as capture:
                return capture.until(20)

        say("\nEnrolling, from 20 s of ECG each:")
        people = first, second, third = "sim-1", "sim-2", "sim-3"
        for person in people:
            beats = engine.enroll(person, measure(person)).epochs
            say(f"  {person}: {counted(beats, 'good beat')}")
        again = measure(first)
        for story, decision in (
            (f"{first} comes back", engine.verify(first, again)),
            (f"{second} claims to be {first}", engine.verify(first, measure(second))),
            (f"{third} does not touch the sensor", engine.verify(third, measure(third, "none"))),
            (f"Someone plays {first}'s recording back", engine.verify(first, again)),
            (f"{second} gives no name", engine.identify(measure(second))),
        ):
            say(f"\n{story}:\n  {_describe(decision)}")
        chain = engine.audit.verify()
    state = "broken" if chain.problems else "intact"
    say(f"\nThe audit holds {chain.entries} entries, and its chain is {state}.")
    say("To start on your own: authcore tui")
