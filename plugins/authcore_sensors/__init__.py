"""Built-in sensors: real devices, a recording played back, and a synthetic person."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import authcore


@authcore.hookimpl
def authcore_sensors() -> Mapping[str, Callable[..., object]]:
    from authcore_sensors.replay import Replay
    from authcore_sensors.simulated import Simulated

    return {"replay": Replay, "simulated": Simulated}
