"""Why someone is being rejected, and what doors have learned of them."""

from __future__ import annotations

import asyncio
import statistics
from typing import Any

from textual.app import App

from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Menu
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.words import moment

ADVICE = {"near": "near misses: add a day", "far": "far off: someone else may have this badge"}
_MOST_LISTED = 3


def why_rejected(shown: dict[str, Any], modality: str) -> list[str]:
    """The latest miss of a person as `people show` gives them, against their enrolment."""
    if not shown["misses"]:
        return []
    miss, templates = (
        shown["misses"][-1],
        shown["modalities"].get(modality, {}).get("templates", []),
    )

    def compared(label: str, field: str, form: str) -> list[str]:
        known = [template[field] for template in templates if template[field] is not None]
        enrolled = f" ({form.format(statistics.median(known))} at enrolment)" if known else ""
        return [] if miss[field] is None else [f"{label} {form.format(miss[field])}{enrolled}"]

    facts = compared("Heart rate", "heart_rate_bpm", "{:.0f}") + compared(
        "Quality", "quality", "{:.0%}"
    )
    kind = (
        "A near miss: add a day." if miss["near"] else "Far off: someone else may have this badge."
    )
    return [kind, ". ".join(facts) + "."]


async def review(app: App[None], session: ConsoleSession, name: str) -> str | None:
    """Show a person's latest miss and learned days, and act on them. Gives what was done."""
    roster, modality = session.roster, session.profile.modality
    shown = await asyncio.to_thread(roster.show, name)
    days = shown["modalities"].get(modality, {}).get("learned", [])
    by_pin = [moment(day["created"]) for day in days if day["second_chance"]]
    lines = [f"Doors have learned {counted(len(days), 'day')}."]
    choices = [Choice("", "Change nothing")]
    if by_pin:
        more = f", and {len(by_pin) - _MOST_LISTED} earlier" if by_pin[_MOST_LISTED:] else ""
        lines.append(f"To review, let in by PIN: {', '.join(by_pin[-_MOST_LISTED:])}{more}.")
        choices.append(Choice("confirm", "That was them: keep those days"))
        choices.append(Choice("doubt", "Discard those, and what was learned through them"))
    if days:
        choices.append(Choice("all", "Discard all learned days"))
    if why := why_rejected(shown, modality):
        lines += ["", f"Latest rejection, {moment(shown['misses'][-1]['time'])}:", *why]
    chosen = await app.push_screen_wait(Menu(name, "\n".join(lines), choices))
    if chosen == "confirm":
        return f"Confirmed {counted(await asyncio.to_thread(roster.confirm_learned, name), 'day')}."
    if chosen:
        count = await asyncio.to_thread(roster.unlearn, name, only_second_chances=chosen == "doubt")
        return f"Discarded {counted(count, 'learned day')}."
    return None
