"""What a person is told before they are enrolled, in the console and at the kiosk alike."""

from __future__ import annotations

BY_OPERATOR = "confirmed by the operator"
AT_KIOSK = "given at the kiosk"
_SIGNALS = {"ecg": "heartbeat", "eeg": "brain activity", "emg": "muscle activity"}


def signal_name(modality: str) -> str:
    """What is measured, as it is put to the person."""
    return _SIGNALS.get(modality, "signal")


def terms(modality: str, contact: str, *, learns: bool) -> list[str]:
    """The terms, a paragraph each. `contact` is whom they can ask."""
    learning = " The template learns from days on which you get in." if learns else ""
    return [
        f"We record your {signal_name(modality)}, to recognise you.{learning}",
        "We keep an encrypted template, which is health data, and a log of your attempts. "
        "We do not keep the recording, and this is no medical check.",
        f"You may refuse. At any time you may ask {contact} for a copy of your data, "
        "or to delete it.",
    ]
