"""Steps that find what to leave out: poor contact, spikes (MSDW) and rest or bursts (TTD)."""

from collections.abc import Callable, Mapping
from typing import Any

import authcore


@authcore.hookimpl
def authcore_rejectors() -> Mapping[str, Callable[..., Any]]:
    from authcore_artifacts.contact import Contact
    from authcore_artifacts.msdw import Msdw
    from authcore_artifacts.touch import Touch
    from authcore_artifacts.ttd import Ttd

    return {"contact": Contact, "msdw": Msdw, "touch": Touch, "ttd": Ttd}


@authcore.hookimpl
def authcore_commands() -> Mapping[str, Any]:
    from authcore_artifacts.command import tune_ttd

    return {"tune-ttd": tune_ttd}
