"""The instruments under the trace. They repaint themselves, and never move the layout."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content
from textual.widget import Widget

from authcore.recognition.feedback import EnrollmentProgress, Feedback
from authcore.recognition.looks import Look
from authcore.tui.console.words import STYLES, Tone, toned

_GRADES: dict[str, Tone] = {"good": "good", "fair": "warn", "poor": "bad"}
_RAMP = "▁▂▃▄▅▆▇█"
_THRESHOLD_AT = 0.7
_LABELS = len("25.0 s ") + len(" ✓ -0.000")


class Gauge(Widget):
    """Content that is drawn again only when it has changed."""

    ALLOW_SELECT = False
    _shown = Content()

    def draw(self, *lines: Content) -> None:
        """Show these lines."""
        if not self._shown.is_same(content := Content("\n").join(lines)):
            self._shown = content
            self.refresh()

    def render(self) -> Content:
        return self._shown


def quality(feedback: Feedback) -> list[Content]:
    """Rising bars, as for a phone's reception, with the grade in a word."""
    known = feedback.usable or bool(feedback.beats or feedback.rejected)
    lit, tone = round(feedback.quality * len(_RAMP)), _GRADES[feedback.grade] if known else "muted"
    bars = toned(_RAMP[:lit], tone) + toned("·" * (len(_RAMP) - lit), "muted")
    return [bars, Content(), toned(feedback.grade if known else "waiting", tone, bold=True)]


def progress(reached: EnrollmentProgress, width: int) -> list[Content]:
    """A mark for each good beat that is wanted, filled as they come."""
    if not reached.wanted:
        return [
            toned("· " * (width // 2), "muted"),
            Content(),
            toned("waiting for a signal", "muted"),
        ]
    marks = min(reached.wanted, width // 2)
    full = marks * reached.good // reached.wanted
    mark = "♥ " if reached.unit == "beat" else "● "
    row = Content.styled(mark * full, "$accent") + toned("· " * (marks - full), "muted")
    return [row, Content(), toned(f"{reached.good} of {reached.wanted} good {reached.unit}s")]


def evidence(
    looks: Sequence[Look],
    due_s: Sequence[float],
    stranger: float | None,
    width: int,
    over: bool = False,
) -> list[Content]:
    """A bar for each look, from a typical stranger's score past the threshold, then those due."""
    room = max(width - _LABELS, 4)
    mark = round(room * _THRESHOLD_AT)
    lines = [_look(look, stranger, mark, room) for look in looks]
    waiting = "not taken" if over else ""
    return lines + [toned(f"{s:4.1f} s {waiting:{mark}}│", "muted") for s in due_s]


def _look(look: Look, stranger: float | None, mark: int, room: int) -> Content:
    when = toned(f"{look.seconds:4.1f} s ")
    if look.score is None:
        why = f"↻ {look.retry.reason}" if look.retry else "nobody to compare with"
        return when + toned(why, "warn")
    matched = look.score >= look.threshold
    span = look.threshold - stranger if stranger is not None else 0.0
    share = 1 + (look.score - look.threshold) / (span if span > 0 else 1.0)
    # However near it is, a bar crosses the line only for a match.
    low, high = (mark + 2, room) if matched else (1, mark)
    length = min(max(round(share * mark), low), high)
    bar = ("━" * length).ljust(room, "·")
    tone: Tone = "good" if matched else "warn"
    drawn = Content(f"{bar[:mark]}{'┿' if matched else '│'}{bar[mark + 1 :]}")
    drawn = drawn.stylize(STYLES["muted"]).stylize("$success" if matched else "$warning", 0, length)
    score = toned(f" {'✓' if matched else ' '} {look.score:.3f}", tone)
    return when + drawn.stylize("bold $foreground", mark, mark + 1) + score
