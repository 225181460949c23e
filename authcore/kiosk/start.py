"""Starting a door: what time will mend is waited out, and what needs an operator stops it."""

from __future__ import annotations

import contextlib
import os

from authcore.access.context import SiteContext, uncalibrated
from authcore.access.outputs import configured_outputs
from authcore.errors import StoreError
from authcore.kiosk.door import Door
from authcore.recognition.profile import Profile
from authcore.registry import Registry
from authcore.sensing.choice import ChosenSensor
from authcore.site.settings import PASSPHRASE_VARIABLE, Site
from authcore.store.database import Database, Unreadable
from authcore.store.store import Passphrase


def open_door(
    site: Site,
    registry: Registry,
    profile: Profile,
    sensor: ChosenSensor,
    passphrase: Passphrase = None,
) -> Door:
    """The door, even if its store is locked or out of reach, or its sensor unplugged.

    A missing store, a wrong key, a bad setting or an unreadable recording raises.
    """
    configured_outputs(site, registry)
    has_key = os.path.lexists(site.key_file)
    if not sensor.live:
        with sensor.capture() as capture:
            capture.until(0.01)
    # Once the screen is up, nobody can be asked for a passphrase.
    if (has_key or os.environ.get(PASSPHRASE_VARIABLE)) and _out_of_reach(site):
        return Door(site, registry, profile, sensor, lambda: SiteContext.open(site))
    with contextlib.ExitStack() as on_failure:
        context = on_failure.enter_context(SiteContext.open(site, None if has_key else passphrase))
        with context.store.transaction("read") as tx:
            if context.calibration(tx, profile) is None:
                raise uncalibrated(profile)
        door = Door(site, registry, profile, sensor, lambda: context)
        on_failure.pop_all()
    return door


def _out_of_reach(site: Site) -> bool:
    with contextlib.closing(Database(site.database)) as database:
        try:
            database.has_store()
        except StoreError as error:
            return not isinstance(error, Unreadable)
    return False
