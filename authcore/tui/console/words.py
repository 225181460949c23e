"""How things are put on screen. Every tone has a sign, so that nothing rests on colour alone."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

from textual.content import Content

from authcore.decision import Decision
from authcore.text import printable, sentence

Tone = Literal["", "good", "warn", "bad", "muted"]
STYLES: dict[Tone, str] = {
    "": "",
    "good": "$text-success",
    "warn": "$text-warning",
    "bad": "$text-error",
    "muted": "$foreground 60%",
}
_SIGNS: dict[str, tuple[str, Tone]] = {
    "active": ("●", "good"),
    "awaiting enrolment": ("○", "muted"),
    "exempt": ("◐", "warn"),
    "locked": ("■", "bad"),
    "disabled": ("✗", "bad"),
    "expired": ("◌", "warn"),
    "not started": ("◌", "muted"),
    "no group": ("◌", "warn"),
    "running": ("●", "good"),
    "failing": ("!", "bad"),
    "silent": ("✗", "bad"),
    "no kiosk": ("○", "muted"),
    "locked down": ("■", "bad"),
    "accept": ("✓", "good"),
    "reject": ("✗", "bad"),
    "retry": ("↻", "warn"),
    "refused": ("■", "bad"),
    "error": ("!", "bad"),
    "done": ("·", "muted"),
    "ok": ("✓", "good"),
    "note": ("•", "warn"),
    "problem": ("✗", "bad"),
}


def safe(text: object) -> str:
    """`printable`, but for the joiners that are ordinary spelling in Persian and Indic names."""
    parts = re.split("([\u200c\u200d])", str(text))
    return "".join(part if odd % 2 else printable(part) for odd, part in enumerate(parts))


def toned(text: object, tone: Tone = "", *, bold: bool = False) -> Content:
    """Text in a tone. It is never read as markup."""
    style = f"{'bold ' if bold else ''}{STYLES[tone]}".strip()
    return Content.styled(safe(text), style) if style else Content(safe(text))


def sign(state: str) -> tuple[str, Tone]:
    """The sign and tone of a person's status, an outcome, or a finding's status."""
    return _SIGNS.get(state, ("·", ""))


def signed(state: str, text: str | None = None) -> tuple[str, Tone]:
    """That state, or `text`, after the state's sign."""
    mark, tone = sign(state)
    return f"{mark} {text or state}", tone


def moment(iso: str) -> str:
    """A time of the site's zone, to the minute. The last second of a day stands for that day."""
    return iso[:10] if iso[11:19] == "23:59:59" else iso[:16].replace("T", " ")


@dataclass(frozen=True)
class ResultText:
    """How something ended: an outcome, a headline, and why."""

    outcome: str
    headline: str
    why: str

    @classmethod
    def of(cls, decision: Decision) -> ResultText:
        person, reason = decision.person, sentence(decision.reason)
        if decision.outcome == "retry":
            return cls("retry", "Try again", f"{reason} Nothing was compared.")
        if decision.outcome == "refused":
            return cls("refused", f"Refused: {person}" if person else "Refused", reason)
        if decision.code == "step_up":
            reason = "It was a near miss, and the PIN was right."
        elif decision.score is not None and decision.threshold is not None:
            score, threshold = f"{decision.score:.3f}", f"{decision.threshold:.3f}"
            seconds = f"{decision.seconds:.1f} s"
            reason = (
                f"The score, {score}, reached the threshold of {threshold} after {seconds}."
                if decision.accepted
                else f"The best score in {seconds}, {score}, is below the threshold of {threshold}."
            )
        if decision.accepted:
            return cls("accept", f"Accepted: {person}", reason)
        return cls("reject", f"Rejected: {f'not {person}' if person else 'nobody known'}", reason)

    def content(self, *warnings: str) -> Content:
        """The headline, the reason, and a line for each warning."""
        lines = [toned(*signed(self.outcome, self.headline), bold=True), toned(self.why)]
        return Content("\n").join([*lines, *(toned(f"! {text}", "warn") for text in warnings)])
