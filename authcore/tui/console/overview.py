"""What the System page says about a site. All of it is read on a worker thread."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from authcore.registry import KINDS
from authcore.text import counted
from authcore.tui.console.session import ConsoleSession

if TYPE_CHECKING:
    from authcore.admin.findings import Finding

LEVELS = {0.01: "Lenient", 0.001: "Standard", 0.0001: "Strict"}
Fact = tuple[str, str]
_URGENCY = ("problem", "note", "ok")


@dataclass(frozen=True)
class Overview:
    security: list[Fact]
    profile: list[Fact]
    plugins: list[Fact]


def overview(session: ConsoleSession) -> Overview:
    """The policy, the profile and the plugins."""
    return Overview(_security(session), _profile(session), _plugins(session))


def health(session: ConsoleSession) -> list[Finding]:
    """What `doctor` finds without touching the sensor, the worst first."""
    findings = [*session.engine.doctor.store(), *session.engine.doctor.installation()]
    return sorted(findings, key=lambda finding: _URGENCY.index(finding.status))


def odds(fmr: float) -> str:
    """A false-match rate in plain words."""
    return f"1 impostor attempt in {round(1 / fmr):,} passes"


def _security(session: ConsoleSession) -> list[Fact]:
    policy = session.current_policy()
    factors = [session.profile.modality.upper(), *policy.factors]
    return [
        ("Level", f"{LEVELS.get(policy.fmr, 'Custom')}: {odds(policy.fmr)}"),
        *_threshold(session),
        ("Factors", " + ".join(factors).replace("pin", "PIN")),
        ("Replays", "refused" if policy.replay_guard else "not checked"),
        ("Learning", "on" if policy.learn else "off"),
        ("Near miss", f"by PIN: {odds(policy.step_up_fmr)}" if policy.step_up_fmr else "rejected"),
        ("Site file", str(session.site.path)),
    ]


def _threshold(session: ConsoleSession) -> Iterator[Fact]:
    if (report := session.engine.calibration.report()) is None:
        yield "Threshold", "none; run `authcore calibrate`"
        return
    yield "Threshold", f"{report.threshold:.3f}"
    shown = f"1 in {int(1 / report.evidence_fmr):,}" if report.evidence_fmr < 0.5 else "no rate"
    yield "Evidence", f"{counted(report.people, 'person', 'people')} can show {shown}"
    if report.expected_fnmr is not None:
        yield "Rejections", f"roughly {report.expected_fnmr:.0%} on another day"
    if pairs := [" and ".join(pair) for pair in report.alike]:
        yield "Alike", ", ".join(pairs[:2]) + (", and more" if pairs[2:] else "")


def _profile(session: ConsoleSession) -> list[Fact]:
    profile = session.profile
    return [
        ("Name", profile.name),
        ("Steps", " → ".join(step.name for step in profile.steps) or "none"),
        ("Matcher", profile.matcher.name if profile.matcher else "none"),
        ("Looks", f"after {', '.join(f'{seconds:g}' for seconds in profile.looks_s)} s"),
        *([("Notice", profile.notice)] if profile.notice else []),
    ]


def _plugins(session: ConsoleSession) -> list[Fact]:
    registry = session.engine.registry
    provided = [found for kind in KINDS for found in registry.provided(kind).values()]
    facts = []
    for plugin in registry.plugins:
        state = ", ".join(found.name for found in provided if found.plugin == plugin.name)
        if plugin.error:
            state = f"✗ failed to load: {plugin.error}"
        elif not plugin.enabled:
            state = f"not enabled; see `authcore plugins enable {plugin.name}`"
        elif not plugin.builtin:
            state = f"{state} (from {plugin.distribution} {plugin.version})"
        facts.append((plugin.name, state))
    return facts
