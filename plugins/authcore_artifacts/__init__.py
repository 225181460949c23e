"""Steps that find what to leave out: poor contact, spikes (MSDW) and rest or bursts (TTD)."""

from collections.abc import Callable, Mapping
from typing import Any

import authcore


@authcore.hookimpl
def authcore_rejectors() -> Mapping[str, Callable[..., Any]]:
    from authcore_artifacts.activity import Ttd
    from authcore_artifacts.contact import Contact
    from authcore_artifacts.spikes import Msdw

    return {"contact": Contact, "msdw": Msdw, "ttd": Ttd}
