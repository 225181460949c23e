"""A kiosk under test: real recordings at its sensor, a clock that the test moves, and a door."""

import contextlib
import dataclasses
import json
import time

import numpy as np

import authcore
from authcore.engine import Engine
from authcore.recognition.profile import Step
from authcore.sensing.choice import ChosenSensor
from authcore.tui.kiosk.door import Door, Timing
from authcore.tui.kiosk.session import Kiosk
from authcore_sensors.simulated import Replay

ENROLLMENT, GENUINE = "Person_70/rec_1.hea", "Person_70/rec_2.hea"
IMPOSTOR = "Person_12/rec_1.hea"
PATIENCE_S = 60


def eventually(condition):
    """What `condition` gives, once that is true."""
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def appending_to(path):
    """An output that adds each decision to a file."""
    return {"use": "command", "argv": ["tee", "-a", str(path)], "within_s": 50, "timeout_s": 60}


class Hands:
    """The replay sensor, with a recording that the test changes between visits."""

    connect_s = Replay.connect_s

    def __init__(self, folder):
        self._folder = folder
        self.opened = 0
        self.play(GENUINE)

    def play(self, file, *, speed=1e6, touching=(0, np.inf)):
        """Outside the seconds in `touching`, the sensor rests at zero."""
        self._replay, self._touching = Replay(str(self._folder / file), speed=speed), touching

    def stream(self):
        self.opened += 1
        (touch, release), sent = self._touching, 0
        for chunk in self._replay.stream():
            times = (sent + np.arange(chunk.samples.shape[1])) / chunk.rate_hz
            sent += len(times)
            on = (touch <= times) & (times < release)
            yield dataclasses.replace(chunk, samples=chunk.samples * on)


class Doorway:
    """A `Bench` with ada enrolled. Unless the test's `policy` says otherwise, replays open the
    door on a heartbeat alone. A setting of None there is left unset."""

    def __init__(self, bench, data):
        self.bench = bench
        self.recordings = data / "ecgid"
        self.hands = Hands(self.recordings)
        self.sensor = Step("replay", "sensor", self.hands)
        self.now = 1000.0
        self.policy = {"doors_open_for": "kiosk"}
        self._door_file = bench.home / "opened"
        self.outputs = [appending_to(self._door_file)]
        self.enroll("ada")

    def read(self, file):
        return authcore.read(self.recordings / file, modality="ecg")

    def enroll(self, name, file=ENROLLMENT):
        self.bench.engine.enroll(name, self.read(file))

    def invite(self, name):
        return self.bench.engine.invite(name)[0]

    def door(self, **timing):
        context = self.bench.context
        settings = {"doors_open_for": "live-kiosk", "factors": [], **self.policy}
        if settings != getattr(self, "_stored", None):  # A restart may find the server away.
            self.bench.engine.policy.set(**{k: v for k, v in settings.items() if v is not None})
        self._stored = settings
        site = dataclasses.replace(context.site, outputs=tuple(self.outputs))
        engine = Engine(dataclasses.replace(context, site=site, via="kiosk"), self.bench.profile)
        timing = Timing(recheck_s=0.05, clock=lambda: self.now, **timing)
        door = Door(engine, ChosenSensor(self.sensor, None), timing)
        self.hands.opened = 0  # The door has checked that its recording can be read.
        return door

    @contextlib.contextmanager
    def running(self, **timing):
        with contextlib.closing(Kiosk(self.door(**timing))) as self.kiosk:
            yield self.kiosk

    def enter(self, line, key_s=0):
        """All at once, as a reader does, or with `key_s` between the keys."""
        for character in line:
            self.now += key_s
            self.kiosk.type(character)
        self.kiosk.enter()

    def reach(self, stage):
        return eventually(lambda: (view := self.kiosk.view()).stage == stage and view)

    def visit(self, *lines):
        """The verdict after typing each line, all at once as a reader would."""
        for line in lines:
            self.enter(line)
        return self.reach("result").verdict

    @property
    def sent(self):
        """The decisions that reached the door. Closing the kiosk waits for its outputs."""
        lines = self._door_file.read_text().splitlines() if self._door_file.exists() else []
        return [json.loads(line) for line in lines]

    @property
    def opened_for(self):
        return [decision["person"] for decision in self.sent]

    def attempts(self):
        """The audit's decisions, oldest first."""
        return self.audited("verify")

    def audited(self, action):
        return [entry for entry in self.bench.entries() if entry["action"] == action]

    def failures(self, name="ada"):
        return self.bench.roster.get(name).lockout.failures
