"""`demo`."""

from __future__ import annotations

import dataclasses
import tempfile

import click

from authcore.cli.decide import describe
from authcore.cli.display import say
from authcore.engine import Engine
from authcore.sensing.choice import choose_sensor
from authcore.signal import Signal
from authcore.text import counted

_PEOPLE = ("sim-1", "sim-2", "sim-3")


@click.command()
def demo() -> None:
    """Enrol simulated people into a throwaway store, and show each kind of decision."""
    say("These people are simulated, and their store is thrown away. The engine is the real one.")
    with tempfile.TemporaryDirectory() as home, Engine.create(home) as engine:
        seeds = iter(range(100))

        def measure(person: str, contact: str = "good") -> Signal:
            options = {"name": person, "contact": contact, "speed": 1000, "seed": next(seeds)}
            site = dataclasses.replace(engine.site, sensor={"use": "simulated", **options})
            with choose_sensor(site, engine.registry).capture() as capture:
                return capture.until(20)

        say("\nEnrolling, from 20 s of ECG each:")
        for person in _PEOPLE:
            say(
                f"  {person}: {counted(engine.enroll(person, measure(person)).epochs, 'good beat')}"
            )
        first, second, third = _PEOPLE
        again = measure(first)
        for story, decision in (
            (f"{first} comes back", engine.verify(first, again)),
            (f"{second} claims to be {first}", engine.verify(first, measure(second))),
            (f"{third} does not touch the sensor", engine.verify(third, measure(third, "none"))),
            (f"Someone plays {first}'s recording back", engine.verify(first, again)),
            (f"{second} gives no name", engine.identify(measure(second))),
        ):
            say(f"\n{story}:\n  {describe(decision)}")
        chain = engine.audit.verify()
    state = "broken" if chain.problems else "intact"
    say(f"\nThe audit holds {chain.entries} entries, and its chain is {state}.")
    say("To start on your own: authcore tui")
