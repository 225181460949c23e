"""Words that the console and the kiosk share."""

_SIGNALS = {"ecg": "heartbeat", "eeg": "brain activity", "emg": "muscle activity"}


def signal_name(modality: str) -> str:
    """What is measured, as it is put to the person."""
    return _SIGNALS.get(modality, "signal")
