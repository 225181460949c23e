"""Starting a door: what time will mend is waited out, and what needs an operator stops it."""

from __future__ import annotations

import contextlib
import os

from authcore.engine import Engine
from authcore.errors import Unreachable
from authcore.kiosk.door import Door
from authcore.policy.settings import PASSPHRASE_VARIABLE
from authcore.sensing.choice import ChosenSensor


def open_door(engine: Engine, sensor: ChosenSensor) -> Door:
    """The door, even if its store is locked or out of reach, or its sensor unplugged.

    A missing store, a wrong key, a bad setting or an unreadable recording raises.
    """
    with contextlib.ExitStack() as on_failure:
        on_failure.enter_context(engine)
        if not sensor.live:
            with sensor.capture() as capture:
                capture.until(0.01)
        try:
            policy, obstacle = engine.policy.in_force(), engine.doctor.obstacle()
        except Unreachable:
            # Once the screen is up, nobody can be asked for a passphrase.
            if not (os.path.lexists(engine.site.key_file) or os.environ.get(PASSPHRASE_VARIABLE)):
                raise
            policy, obstacle = engine.site.policy, None
        if obstacle:
            raise obstacle
        door = Door(engine, sensor, policy)
        on_failure.pop_all()
    return door
