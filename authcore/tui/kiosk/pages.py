"""What each of the kiosk's screens says."""

from dataclasses import dataclass

from authcore.policy.person import consent_terms, signal_name
from authcore.tui.kiosk.session import KioskView

_LOOKS = {
    "granted": ("tick", "WELCOME"),
    "enrolled": ("tick", "ENROLLED"),
    "denied": ("cross", "DENIED"),
    "retry": ("again", "RETRY"),
    "wait": ("hourglass", "WAIT"),
    "closed": ("barrier", "NO ENTRY"),
    "fault": ("warning", "FAULT"),
}
_TYPE, _CHOOSE = "Type your PIN, then press Enter", "Choose a PIN, then press Enter"
_PIN_PROMPTS = {
    "first": (_TYPE, ""),
    "after": (_TYPE, "The reading alone was not enough. If you have no PIN, just press Enter."),
    "choose": (_CHOOSE, "At least four digits that only you know. For no PIN, type 0."),
    "change": (_CHOOSE, "At least four digits that only you know. To keep your PIN, type 0."),
    "repeat": ("Type the same PIN again", ""),
    "too short": (_CHOOSE, "A PIN has at least four digits, and nothing else."),
    "differ": (_CHOOSE, "Those two were not the same, so start again."),
}
_CANCEL = "Esc: cancel"
_MEANWHILE = dict.fromkeys(("ecg", "eeg"), "Hold still, and breathe as usual.")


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


def page_for(view: KioskView) -> KioskPage:
    signal = signal_name(view.modality)
    if view.verdict:
        kind, headline, person = view.verdict.kind, view.verdict.headline, view.verdict.person
        if person:
            headline += f", {person}"
        return KioskPage(kind, *_LOOKS[kind], headline, view.verdict.next_step)
    if view.stage == "pin":
        headline, why = _PIN_PROMPTS[view.pin_prompt]
        return KioskPage("asking", "keypad", "PIN", headline, why, prompt=True, keys=_CANCEL)
    if view.stage == "consent":
        terms = "\n\n".join(consent_terms(view.modality, view.contact, learns=view.learns))
        reply = "Type 1 to agree or 0 to refuse, then press Enter."
        return KioskPage(
            "consenting", "", "", f"Enrol as {view.invited}?", reply, True, terms, _CANCEL
        )
    if view.stage == "touch":
        how = "Rest a finger of each hand on it." if view.modality == "ecg" else "Keep it on."
        headline = "Touch the sensor"
        if view.prompt == "touch again":
            headline += " once more"
        return KioskPage("asking", "hands", "TOUCH", headline, how, keys=_CANCEL)
    if view.prompt == "lift":
        how = "Take them off the sensor, until you are asked to touch it again."
        return KioskPage("asking", "hands", "LIFT", "Now lift your hands", how, keys=_CANCEL)
    if view.stage == "measuring":
        headline = f"{'Recording' if view.invited else 'Measuring'} your {signal}"
        advice = view.advice or _MEANWHILE.get(view.modality, "Keep touching the sensor.")
        return KioskPage("measuring", "", "HOLD", headline, advice, keys=_CANCEL)
    if view.stage == "checking":
        return KioskPage("idle", "heart", "HELLO", "One moment", "Please wait.", prompt=True)
    ask = "Present your badge"
    if not view.badge_only:
        ask += ", or type your ID and press Enter"
    keys = f"To stop: kill {view.trial_pid}" if view.trial_pid else ""
    return KioskPage("idle", "heart", "HELLO", ask, "", prompt=True, keys=keys)
