"""A verification or identification, from asking for its inputs to its verdict."""

from __future__ import annotations

import asyncio

from textual.app import App

from authcore.decision import Decision
from authcore.policy.person import normalize_badge
from authcore.tui.console.dialogs import Form, FormField
from authcore.tui.console.live import AttemptScreen
from authcore.tui.console.measuring import AttemptMeasurement
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.sources import obtain

_BLANKS = {
    "badge": FormField("badge", "Badge", hint="present it, or type its number", needed=True),
    "pin": FormField("pin", "PIN", hint="let them type it", secret=True, needed=True),
}


async def attempt(
    app: App[None], session: ConsoleSession, name: str | None, simulated: str, step: str = ""
) -> Decision | None:
    """Verify `name`, or identify, as often as the operator likes. Gives the last decision."""
    decision = None
    why = "Pick a recording that has not been used: one that has is refused as a replay."
    while (factors := await _factors(app, session, name)) is not None:
        given = await obtain(app, session, simulated, why)
        if given is None:
            break
        screen = AttemptScreen(AttemptMeasurement(session, given, name, factors), step)
        ended = await app.push_screen_wait(screen)
        decision = decision if ended.result is None else ended.result
        if not ended.again:
            break
    return decision


async def _factors(
    app: App[None], session: ConsoleSession, name: str | None
) -> dict[str, str] | None:
    asked: tuple[str, ...] = (await asyncio.to_thread(session.current_policy)).factors
    text = "This site asks for more than a measurement."
    listing = await asyncio.to_thread(session.find, name) if name else None
    if listing and listing.status == "exempt":
        asked, text = tuple(_BLANKS), f"{name} is exempt: with badge and PIN, nothing is measured."
    if not asked:
        return {}
    blanks = [blank for factor, blank in _BLANKS.items() if factor in asked]
    title = " and ".join(blank.label for blank in blanks)
    return await app.push_screen_wait(Form(title, text, blanks, "Continue", _presented))


def _presented(typed: dict[str, str]) -> dict[str, str]:
    factors = {factor: text for factor, text in typed.items() if text}
    if "badge" in factors:
        normalize_badge(factors["badge"])
    return factors
