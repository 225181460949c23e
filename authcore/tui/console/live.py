"""The screens that show a measurement as it happens, and their gauges."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalGroup
from textual.content import Content
from textual.screen import Screen
from textual.widgets import Digits, Footer

from authcore.decision import Decision
from authcore.errors import AuthcoreError, Retry, UnlikeEarlierDays
from authcore.recognition.inspection import EnrollmentProgress, Feedback
from authcore.recognition.looks import Look
from authcore.text import sentence
from authcore.tui.console.dialogs import Form
from authcore.tui.console.measuring import (
    AttemptMeasurement,
    Cancelled,
    ConsoleMeasurement,
    EnrollmentMeasurement,
    FinishedEnrollment,
)
from authcore.tui.console.page import leave, start
from authcore.tui.console.widgets import BRAND, STYLES, Buttons, Text, Tone, button, signed, toned
from authcore.tui.trace import BEAT, DROPPED, FRAME_S, HATCH, Trace

_GRADES: dict[str, Tone] = {"good": "good", "fair": "warn", "poor": "bad"}
_RAMP = "▁▂▃▄▅▆▇█"
_THRESHOLD_AT = 0.7
_LABELS = len("25.0 s ") + len(" ✓ -0.000")
_ENROLLMENT = ("Name", "Consent", "Record", "Test")
T = TypeVar("T")
LEGEND = f"{BEAT} beat  {DROPPED} dropped  {HATCH} left out"


@dataclass(frozen=True)
class ResultText:
    """How something ended: an outcome, a headline, and why."""

    outcome: str
    headline: str
    why: str

    @classmethod
    def of(cls, decision: Decision) -> Self:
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


def title_bar(title: str, aside: str = "") -> Horizontal:
    """The top line of a screen that has taken over from the pages."""
    parts = Text(BRAND, "brand"), Text(title, "title"), Text(aside, "aside")
    return Horizontal(*parts, classes="bar")


def steps(current: str) -> Content:
    """Where an enrolment has got to. Any other word than a step's means that all are done."""
    parts, reached = [], False
    for step in _ENROLLMENT:
        if step == current:
            parts.append(Content.styled(f"● {step}", "bold $text-primary"))
            reached = True
        elif reached:
            parts.append(toned(f"○ {step}", "muted"))
        else:
            parts.append(toned(f"✓ {step}", "good"))
    return toned(" ─── ", "muted").join(parts)


def quality_lines(feedback: Feedback) -> list[Content]:
    """Rising bars, as for a phone's reception, with the grade in a word."""
    known = feedback.usable or bool(feedback.beats or feedback.rejected)
    lit, tone = round(feedback.quality * len(_RAMP)), _GRADES[feedback.grade] if known else "muted"
    bars = toned(_RAMP[:lit], tone) + toned("·" * (len(_RAMP) - lit), "muted")
    return [bars, Content(), toned(feedback.grade if known else "waiting", tone, bold=True)]


def progress_lines(reached: EnrollmentProgress, width: int) -> list[Content]:
    """A mark for each good beat that is wanted, filled as they come."""
    if not reached.wanted:
        waiting = toned("waiting for a signal", "muted")
        return [toned("· " * (width // 2), "muted"), Content(), waiting]
    marks = min(reached.wanted, width // 2)
    full = marks * reached.good // reached.wanted
    mark = "♥ " if reached.unit == "beat" else "● "
    row = Content.styled(mark * full, "$accent") + toned("· " * (marks - full), "muted")
    return [row, Content(), toned(f"{reached.good} of {reached.wanted} good {reached.unit}s")]


def evidence_lines(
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


class LiveScreen(Screen[bool], Generic[T]):
    """Runs a measurement, keeps its `result`, and gives whether the operator wants another."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,q", "cancel", "Cancel"),
        Binding("escape,q", "done", "Close"),
        Binding("r", "again", "Again"),
    ]
    AUTO_FOCUS = None
    GAUGE: ClassVar[str]

    def __init__(
        self, job: ConsoleMeasurement, run: Callable[[], T], title: str, step: str = ""
    ) -> None:
        super().__init__(classes="live")
        self._job, self._run, self._heading, self._step = job, run, title, step
        self.result: T | None = None
        self._trace, self._pulse = Trace(), Digits("--")
        self._quality, self._gauge = Text(id="quality"), Text(id="gauge", classes="panel")
        self._advice = Text(id="advice")
        self._drawn: object = None
        self.over = False

    def compose(self) -> ComposeResult:
        modality = self._job.session.profile.modality
        yield title_bar(self._heading, self._job.given.label)
        if self._step:
            yield Text(steps(self._step), "steps")
        with Vertical(id="signal", classes="panel") as panel:
            panel.border_title, panel.border_subtitle = modality.upper(), LEGEND
            yield self._trace
        with Horizontal(id="gauges"):
            with Vertical(id="pulse", classes="panel") as pulse:
                pulse.border_title, pulse.border_subtitle = "Heart rate", "bpm"
                pulse.display = modality == "ecg"
                yield self._pulse
            yield self._quality.add_class("panel")
            yield self._gauge
        self._quality.border_title, self._gauge.border_title = "Quality", self.GAUGE
        yield self._advice
        with VerticalGroup(id="outcome"), VerticalGroup(id="result"):
            yield Text(id="verdict")
            yield Buttons(button("Done", "done"), button("Again", "again"))
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self._frames = self.set_interval(FRAME_S, self._frame)
        start(self, self._measure)

    def on_unmount(self) -> None:
        self._job.cancel()

    def on_resize(self) -> None:
        self.call_after_refresh(self._frame)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return {"cancel": not self.over, "done": self.over, "again": self.over}.get(action, True)

    def action_cancel(self) -> None:
        self._job.cancel()

    def action_done(self) -> None:
        leave(self, False)

    def action_again(self) -> None:
        leave(self, True)

    def draw_gauge(self, gauge: Text) -> None:
        raise NotImplementedError

    def finished(self, result: T) -> None:
        raise NotImplementedError

    def failed(self, error: AuthcoreError) -> ResultText:
        return ResultText("error", "The measurement failed", str(error))

    def conclude(self, verdict: ResultText, *warnings: str) -> None:
        """Put the verdict in place of the advice, and offer what comes next."""
        self.over = True
        self.add_class("-over", f"-{verdict.outcome}")
        self.set_class(not (self._job.signal and self._job.signal.seconds), "-unmeasured")
        self.query_one("#verdict", Text).say(verdict.content(*warnings))
        self.query_one("#again" if verdict.outcome in ("retry", "error") else "#done").focus()
        self.refresh_bindings()
        self._frames.stop()
        self._frame()

    async def _measure(self) -> None:
        try:
            self.result = result = await asyncio.to_thread(self._run)
        except Cancelled:
            leave(self, False)
        except AuthcoreError as error:
            self.conclude(self.failed(error))
        else:
            self.finished(result)
        finally:
            self._job.cancel()

    def _frame(self) -> None:
        job = self._job
        capture, signal, feedback = job.capture, job.signal, job.feedback
        if capture:
            self._trace.follow(capture, feedback)
        elif signal and self._drawn != (signal, feedback):
            self._drawn = signal, feedback
            self._trace.show_whole(signal, feedback)
        pulse = f"{feedback.heart_rate_bpm:.0f}" if feedback.heart_rate_bpm else "--"
        if pulse != self._pulse.value:
            self._pulse.update(pulse)
        self._quality.say(*quality_lines(feedback))
        self.draw_gauge(self._gauge)
        if capture and capture.seconds:
            advice = toned(feedback.advice, "good" if feedback.grade == "good" else "", bold=True)
        else:
            advice = toned("Connecting to the sensor…" if capture else "One moment…", "muted")
        self._advice.say(advice)


class RecordScreen(LiveScreen[FinishedEnrollment]):
    """An enrolment's recording. It closes by itself once that is stored."""

    GAUGE = "Progress"

    def __init__(self, job: EnrollmentMeasurement) -> None:
        super().__init__(job, job.run, f"Enrolling {job.name}", "Record")
        self.job = job

    def draw_gauge(self, gauge: Text) -> None:
        gauge.say(*progress_lines(self.job.progress, gauge.size.width))

    def finished(self, result: FinishedEnrollment) -> None:
        self.action_done()

    def failed(self, error: AuthcoreError) -> ResultText:
        if isinstance(error, UnlikeEarlierDays):
            start(self, self._offer_override, "override")
            return ResultText("retry", "Not enrolled", "This is unlike their earlier days.")
        outcome = "retry" if isinstance(error, Retry) else "error"
        return ResultText(outcome, "Not enrolled; nothing was stored", sentence(str(error)))

    async def _offer_override(self) -> None:
        def add(_: object) -> FinishedEnrollment:
            return self.job.store(override=True)

        name = self.job.name
        text = (
            f"This is unlike {name}'s earlier days. Add it only if you can see that it is them: "
            "whoever it is will get in under that name. The audit notes the override."
        )
        form = Form(f"Is this {name}?", text, [], "Add the day", add, danger=True)
        if enrolled := await self.app.push_screen_wait(form):
            self.result = enrolled
            self.action_done()


class AttemptScreen(LiveScreen[Decision]):
    """A verification or an identification. With a `step`, it is an enrolment's trial."""

    GAUGE = "Evidence"

    def __init__(self, job: AttemptMeasurement, step: str = "") -> None:
        title = f"Verifying {job.name}" if job.name else "Identifying"
        super().__init__(job, job.run, title, step)
        self.job = job

    def draw_gauge(self, gauge: Text) -> None:
        looks, (width, height) = self.job.looks.copy(), gauge.size
        due = self.job.session.profile.looks_s[len(looks) :]
        lines = evidence_lines(looks, due, self.job.stranger_score, width, self.over)
        first = max(0, min(len(looks) + (not self.over), len(lines)) - height)
        gauge.say(*lines[first : first + height])
        scale = f"threshold {looks[0].threshold:.3f}" if looks else ""
        if gauge.border_subtitle != scale:
            gauge.border_subtitle = scale

    def finished(self, result: Decision) -> None:
        self.conclude(ResultText.of(result), *self.job.explanation, *result.warnings)
