"""What a channel's name says that it holds. Files and sensors choose their channels by it."""

import re
import unicodedata
from collections.abc import Sequence

from authcore.errors import InputError

ChannelChoice = str | int | Sequence[str | int] | None

_LEAD_WORD = r"\b(lead|ableitung|derivation|derivacion) ?"
_BEFORE_LEAD = rf"(^|^d ?|\bml ?|\b(ecg|ekg) ?|{_LEAD_WORD})"
# A limb lead is also named by its electrodes: left arm, right arm and left leg.
_STANDARD_NAMES = {
    "i": rf"{_BEFORE_LEAD}i\b|{_LEAD_WORD}1$|\bla ra\b",
    "ii": rf"{_BEFORE_LEAD}ii\b|{_LEAD_WORD}2$|\bll ra\b",
    "iii": rf"{_BEFORE_LEAD}iii\b|{_LEAD_WORD}3$|\bll la\b",
    **{f"av{limb}": rf"{_BEFORE_LEAD}a ?v ?{limb}\b" for limb in "rlf"},
    **{f"v{place}": rf"{_BEFORE_LEAD}v {place}\b" for place in range(1, 7)},
    "ppg": r"\b(ppg|bvp|(photo)?pleth\w*)\b",
}
_LEAD = r"(ml ?)?(i|ii|iii)|a ?v ?[rlf]|m?v ?[1-6]|mcl ?1|d ?i{1,3}"
_ELECTRODE = r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o) ?(z|10|[1-9])"
# The first match wins, so that "ECG status" and "ECG time" are not taken for an ECG.
_KINDS = {
    "time": r"\b(t$|time|zeit|temps\b|tempo\b|tiempo|tijd|tid\b|czas|cas\b|aika|ido\b|zaman|waktu"
    r"|время|час\b|elapsed|clock|uhrzeit|heure|hora\b|date\b|datetime|datum"
    r"|millis$|micros$|epoch|ts$)|timestamp|時間|时间|時刻|시간",
    "counter": r"\b(index|idx|n ?seq|seq|sequence|counter|packet|package|frame|row|nr|no$|n$|id"
    r"|unnamed|sample (number|num|no|count))\b",
    "aux": r"\b(status|marker|markers|event|events|trigger|trig|stim|annotations?|label|battery"
    r"|batt|aux|acc|accel|accelerometer|acc[xyz]|gyro|gyroscope|mag|digital|not used|hr|rr|bpm"
    r"|ibi|heart ?rate|pulse?|quality|leads? ?off|lo|contact|impedance|rssi|peaks?|rate"
    r"|gain|interpolated|cq|hsi)\b",
    "ecg": rf"\b(ecg|ekg|экг|екг|(ele[ck]tro)[ck]ardio\w*)|心電|心电|심전도"
    rf"|^({_LEAD_WORD}(\d+|{_LEAD})|{_LEAD})$",
    "eeg": rf"\b(eeg|ээг)|^(raw )?{_ELECTRODE}( (ref|le|avg|[am] [12]|{_ELECTRODE}))?$",
    "emg": r"\b(s?emg|эмг)",
    "exg": r"\bexg\b",
    "other": r"\b(eda(bit\w*)?|gsr|eog|ppg|bvp|pleth|resp|respiration|pzt|sp ?o 2"
    r"|temp|temperature|abp|bp|pressure|lux|flow|airflow|volume|force|velocity|speed|distance)\b",
}
_TIME_UNITS = {
    1.0: r"s|secs?|sek|seg|seconds?|sekunden?|secondes|segundos|secondi|с|сек|秒",
    1e-3: r"ms|msecs?|millis|mill?ise\w+|мс|毫秒",
    1e-6: r"[uμ]s|[uμ]secs?|micros|mi[ck]rose\w+|мкс",
    1e-9: r"ns|nsecs?|nanos|nanose\w+",
    60.0: r"min|minutes?|minuten",
}
# Such as L/s, or the µS of a skin conductance.
_NOT_A_TIME = re.compile(r"(/ ?|(?i:(?<![a-z])(per|pro)[ _]))[^\W\d]+\W*$|\b[µμumn]S\W*$")
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^()\[\]]*[)\]])")
_VOLTS = {"v": "V", "mv": "mV", "uv": "uV", "μv": "uV", "nv": "nV", "мв": "mV", "мкв": "uV"}
_VOLTS |= {"volts": "V", "millivolts": "mV", "mvolts": "mV", "microvolts": "uV"}
_VOLTS |= {"mcv": "uV", "volt": "V", "millivolt": "mV", "microvolt": "uV"}


def name_words(name: str) -> list[str]:
    """The words and numbers of a name, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(char for char in letters if not unicodedata.combining(char))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", plain))


def channel_kind(name: str) -> str:
    """A modality, "exg" for any of them, "other", "aux", "time", "counter", or "" if unknown."""
    for text in (_words_without_unit(_BRACKETS.sub("", name[:200])), " ".join(name_words(name))):
        for kind, pattern in _KINDS.items():
            if re.search(pattern, text):
                return kind
    # "min" alone is as likely to be a minimum.
    return "time" if time_unit(name) not in (None, 60.0) else ""


def time_unit(name: str) -> float | None:
    """The seconds in the unit of time that `name` ends with, or None if it ends with none."""
    words = name_words(name.replace("illiS", "illis").replace("icroS", "icros"))
    for seconds, spellings in _TIME_UNITS.items():
        if words and re.fullmatch(spellings, words[-1]) and not _NOT_A_TIME.search(name[:200]):
            # PhysioNet's export counts samples, in a unit such as "0.002 sec".
            multiple = re.fullmatch(r"(\d*\.?\d+) ?[^\W\d]+", name)
            return seconds * float(multiple[1]) if multiple else seconds
    return None


def voltage_unit(text: str) -> str:
    """The unit of voltage that `text` ends with, spelt one way, or "" if there is none."""
    words = name_words(re.sub("(?<=mc)V|(?<=[io])V(?=olt)", "v", text[:200]))
    return _VOLTS.get(words[-1], "") if words else ""


def channels_for(
    modality: str, names: Sequence[str], kinds: Sequence[str] | None = None
) -> tuple[list[int], bool]:
    """The indices of the channels that may hold `modality`, and whether their names say so.

    Times, counters and markers are never among them. `kinds` defaults to what the names say.
    """
    kinds = kinds or [channel_kind(name) for name in names]

    def of(*wanted: str) -> list[int]:
        return [index for index, kind in enumerate(kinds) if kind in wanted]

    named = of(modality)
    if named and modality == "ecg":
        # Lead I runs between the hands, as a sensor at a door does.
        lead_i = [index for index in named if _standard_name(names[index]) == "i"]
        return (lead_i or named)[:1], True
    recognised = named or of("exg") or of("eeg") or of("emg")
    if recognised:
        return recognised, True
    return of("") or of("ecg") or of("other"), False


def wanted_channels(
    channel: ChannelChoice, needed: Sequence[str | int] = ()
) -> tuple[str | int, ...]:
    """The channels to take: those of `channel`, such as "I,II", or else a profile's `needed`.

    Raises `InputError` if both are given and differ in number.
    """
    if channel is None:
        return tuple(needed)
    if isinstance(channel, str):
        channel = [part.strip() for part in _COMMA_OUTSIDE_BRACKETS.split(channel)]
    wanted = tuple(channel) if isinstance(channel, Sequence) else (channel,)
    if not wanted or "" in wanted:
        raise InputError("--channel has an empty name; write it as in --channel I,II.")
    if needed and len(wanted) != len(needed):
        raise InputError(
            f"The profile needs the channels {', '.join(map(str, needed))}, but --channel names "
            f"{', '.join(map(str, wanted))}; name one for each, in that order."
        )
    return wanted


def select_channels(
    names: Sequence[str],
    channel: ChannelChoice = None,
    *,
    needed: Sequence[str | int] = (),
    modality: str | None = None,
    kinds: Sequence[str] | None = None,
    source: str = "The sensor",
) -> list[int]:
    """The indices of the channels to take from a file or a sensor, in the order asked for.

    Args:
        names: The channels that there are.
        channel: The user's choice: a name, an index from 0, a list of them, or text such as
            "I,II". A name matches however a device spells it: "II" finds "Lead II" and "MLII".
        needed: The profile's channels, which are taken if there is no `channel`.
        modality: Chooses by the names if neither is given. Without it, all are taken.
        kinds: What each channel holds, where that is known better than from `channel_kind`.
        source: What has the channels, to start an error message.

    Raises:
        InputError: A channel is missing or asked for twice, or the names do not settle the choice.
    """
    kinds = kinds or [channel_kind(name) for name in names]
    listed = ", ".join(f"{index} ({name})" for index, name in enumerate(names))
    wanted = wanted_channels(channel, needed)
    if not wanted:
        if modality is None or len(names) == 1:
            return list(range(len(names)))
        rows, named = channels_for(modality, names, kinds)
        other_kinds = not named and all(kinds[row] for row in rows)
        if not rows or (other_kinds and len(rows) > 1 and modality == "ecg"):
            raise InputError(
                f"{source} does not say which channel is the {modality.upper()}; "
                f"pass --channel with one of: {listed}."
            )
        return rows

    # A name may hold a comma itself, as "ECG, mV" does.
    for index, label in enumerate(names):
        if "," in label and name_words(label) == name_words(" ".join(map(str, wanted))):
            return [index]

    signals = [index for index, kind in enumerate(kinds) if kind not in ("time", "counter", "aux")]
    nameless = all(re.fullmatch(r"(ch\d+)?", names[index]) for index in signals)
    by_profile = channel is None or len(wanted) > 1
    known = all(isinstance(name, str) and channel_kind(name) for name in wanted)
    if nameless and by_profile and known and len(signals) == len(wanted):
        return signals

    rows = []
    for name in wanted:
        row = _find(name, names, kinds)
        if row is None:
            lacks = " or ".join(str(each) for each in wanted if _find(each, names, kinds) is None)
            raise InputError(f"{source} has no channel {lacks}; --channel takes any of: {listed}.")
        if row in rows:
            raise InputError(
                f"{source} has one channel, {names[row]}, for both {wanted[rows.index(row)]} and "
                f"{name}; pass --channel with different ones of: {listed}."
            )
        rows.append(row)
    return rows


def _find(wanted: str | int, names: Sequence[str], kinds: Sequence[str]) -> int | None:
    """The channel that has this name, index or standard name, tried in that order."""
    text = str(wanted).strip().casefold()
    folded = [name.strip().casefold() for name in names]
    if isinstance(wanted, str) and text in folded:
        return folded.index(text)
    if re.fullmatch(r"-?\d{1,9}", text):
        return int(text) if 0 <= int(text) < len(names) else None
    for spell in (_words_without_unit, _standard_name):
        for index, name in enumerate(names):
            if spell(name) and spell(name) == spell(text):
                return index
    if text in kinds:
        return channels_for(text, names, kinds)[0][0]
    # OpenSignals names a channel for its sensor and port, as in "ECG A2". Either word will do.
    matches = [index for index, name in enumerate(folded) if text in name.split()]
    return matches[0] if len(matches) == 1 else None


def _words_without_unit(name: str) -> str:
    words = name_words(name)
    if len(words) > 1 and words[-1] in _VOLTS:
        words.pop()
    return " ".join(words)


def _standard_name(name: str) -> str:
    """One spelling for an ECG lead or a PPG, such as "ii" for "Lead II". Otherwise ""."""
    words = _words_without_unit(name)
    return next((lead for lead, form in _STANDARD_NAMES.items() if re.search(form, words)), "")
