"""What each of the kiosk's screens says."""

from __future__ import annotations

from dataclasses import dataclass

from authcore.kiosk.session import KioskLabels, KioskView
from authcore.kiosk.verdicts import Verdict
from authcore.tui.naming import signal_name

_LOOKS = {
    "granted": ("tick", "WELCOME"),
    "enrolled": ("tick", "ENROLLED"),
    "denied": ("cross", "DENIED"),
    "retry": ("again", "RETRY"),
    "wait": ("hourglass", "WAIT"),
    "closed": ("barrier", "NO ENTRY"),
    "fault": ("warning", "FAULT"),
}
_CANCEL = "Esc: cancel"
_MEANWHILE = dict.fromkeys(("ecg", "eeg"), "Hold still, and breathe as usual.")
_CONSENT = (
    "This door will record your {signal}, to recognise you.\n\n"
    "It keeps an encrypted template, which is health data, and a log of your attempts. "
    "It does not keep the recording, and it is no medical check.\n\n"
    "You may refuse. At any time you may ask {contact} for a copy of your data, or to delete it."
)


@dataclass(frozen=True)
class KioskPage:
    """One screen. `tone` is its class in the style sheet; `prompt` adds a line to type on."""

    tone: str
    symbol: str
    word: str
    headline: str
    detail: str
    prompt: bool = False
    terms: str = ""
    keys: str = ""


def page_for(view: KioskView, setting: KioskLabels) -> KioskPage:
    """The page that shows `view`."""
    signal = signal_name(setting.modality)
    if view.verdict:
        return _verdict_page(view.verdict)
    if view.stage == "pin":
        headline = "Type your PIN, then press Enter"
        return KioskPage("asking", "keypad", "PIN", headline, "", prompt=True, keys=_CANCEL)
    if view.stage == "consent":
        terms = _CONSENT.format(signal=signal, contact=setting.contact)
        reply = "Type 1 to agree or 0 to refuse, then press Enter."
        return KioskPage(
            "consenting", "", "", f"Enrol as {view.invited}?", reply, True, terms, _CANCEL
        )
    if view.stage == "touch":
        how = "Rest a finger of each hand on it." if setting.modality == "ecg" else "Keep it on."
        return KioskPage("asking", "hands", "TOUCH", "Touch the sensor", how, keys=_CANCEL)
    if view.stage == "measuring":
        headline = f"{'Recording' if view.invited else 'Measuring'} your {signal}"
        advice = view.advice or _MEANWHILE.get(setting.modality, "Keep touching the sensor.")
        return KioskPage("measuring", "", "HOLD", headline, advice, keys=_CANCEL)
    if view.stage == "checking":
        return KioskPage("idle", "heart", "HELLO", "One moment", "", prompt=True)
    ask = "Present your badge"
    if not setting.badge_only:
        ask += ", or type your ID and press Enter"
    keys = f"To stop: kill {setting.trial_pid}" if setting.trial_pid else ""
    return KioskPage("idle", "heart", "HELLO", ask, "", prompt=True, keys=keys)


def _verdict_page(verdict: Verdict) -> KioskPage:
    headline = f"{verdict.headline}, {verdict.person}" if verdict.person else verdict.headline
    return KioskPage(verdict.kind, *_LOOKS[verdict.kind], headline, verdict.next_step)
