"""What a file's variables say about each of its arrays: the name, the rate and the unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore import ReadRequest
from authcore_formats.channels import SIGNALS, kind_of, voltage_unit, words_of
from authcore_formats.leaves import LABEL_KEY, SHORTEST, Address, Leaf
from authcore_formats.limits import MAX_CHANNELS, check_size
from authcore_formats.preamble import names_rate, time_unit
from authcore_formats.timing import Floats, rises

_OF_A_SIGNAL = r"(ecg|ekg|eeg|emg|signal|data)"
_RATE_KEY = re.compile(
    rf"({_OF_A_SIGNAL} )?(f ?s|s ?r|sf|fsamp(le)?|hz|rate|freq|frequency|sampling)"
    rf"( in)?( hz)?( {_OF_A_SIGNAL})?"
)
_INTERVAL_KEY = re.compile(r"(dt|ts|isi|(sampl\w+ )?(interval|period))( in)?( \w+)?")
_LABELS_KEY = re.compile(r"(?i)label|name|title|column|channel|lead|chan")
_UNIT_KEY = re.compile(r"(?i)(\w+_|voltage|signal)?units?")
_SENSORS = (*SIGNALS, "exg", "other", "aux")
_MOST_ARRAYS = 300
_MOST_LEADS = 16


@dataclass(frozen=True, eq=False)
class ChannelVector:
    """One channel's values, from the variable at `address`."""

    address: Address
    values: NDArray[Any]
    name: str
    kind: str
    unit: str = ""


def as_floats(values: NDArray[Any]) -> Floats:
    """Floats in which whatever is not finite is NaN. They are copied only if they must be."""
    floats = np.asarray(values, np.float64)
    return np.where(np.isinf(floats), np.nan, floats) if np.isinf(floats).any() else floats


class VariableIndex:
    """A file's long arrays as vectors, and what its other values say about each."""

    def __init__(self, request: ReadRequest, leaves: Mapping[Address, Leaf]) -> None:
        self._request = request
        arrays = {
            address: value
            for address, value in leaves.items()
            if isinstance(value, np.ndarray) and value.ndim < 3 and max(value.shape) >= SHORTEST
        }
        self._holders = {address[:-1] for address in arrays}
        self._fields: dict[str, dict[Address, Leaf]] = {}
        for address, value in leaves.items():
            if address not in arrays or np.ptp(arrays[address]) == 0:
                self._fields.setdefault(_key(address), {})[address] = value
        self._label_keys = list(filter(LABEL_KEY.fullmatch, self._fields))[:10]
        self.vectors: list[ChannelVector] = []
        by_size = sorted(arrays, key=lambda address: -arrays[address].size)
        kept = set(by_size[:_MOST_ARRAYS])
        for address in (address for address in arrays if address in kept):
            self.vectors += self._vectors(address, arrays[address], leaves)
        if not self.vectors and arrays:
            check_size(request.path, channels=min(arrays[by_size[0]].shape))

    def _vectors(
        self, address: Address, array: NDArray[Any], leaves: Mapping[Address, Leaf]
    ) -> list[ChannelVector]:
        check_size(self._request.path, rows=max(array.shape))
        name = self._name(address, array, leaves)
        kind = kind_of(name)
        if array.ndim == 1:
            return [ChannelVector(address, array, name, kind)]
        rows = array.T if len(array) > array.shape[1] else array
        if len(rows) > MAX_CHANNELS:
            return []
        labels_, units = (
            self._texts(address, key.search, len(rows)) for key in (_LABELS_KEY, _UNIT_KEY)
        )
        if kind == "ecg" and len(rows) > _MOST_LEADS:
            kind = ""  # These are packets or beats, of which the first row is no recording.
        # Without labels, a column of times in a matrix named "ecg" is known by its values.
        names = labels_ or [
            "" if not kind or rises(as_floats(row)) else f"{name} {n}" for n, row in enumerate(rows)
        ]
        return [
            ChannelVector(
                (*address, n), row, names[n], kind_of(names[n]), units[n] if units else ""
            )
            for n, row in enumerate(rows)
        ]

    def _name(self, address: Address, array: NDArray[Any], leaves: Mapping[Address, Leaf]) -> str:
        """An array's key, or where that says nothing, as "samples" does, what stands around it."""
        key = _key(address)
        if kind_of(key) or (array.ndim == 1 and (np.ptp(array) == 0 or rises(as_floats(array)))):
            return key
        listed = any(isinstance(part, int) for part in address[-2:-1])
        for field in self._label_keys:
            label = leaves.get((*address[:-1], field))
            if isinstance(label, str) and (
                kind_of(label) in _SENSORS or (listed and field != "type")
            ):
                return label[:100] or key
        above = (part for part in address[-2::-1] if isinstance(part, str))
        return next((f"{part} {key}" for part in above if kind_of(part) in _SENSORS), key)

    def _texts(self, array: Address, wanted: Callable[[str], object], count: int) -> list[str]:
        """The list of `count` texts under such a key, be it one list or a field of records."""
        for key in filter(wanted, self._fields):
            near = {a: v for a, v in self._fields[key].items() if a[: len(array) - 1] == array[:-1]}
            lists = [value for value in near.values() if isinstance(value, list)]
            for texts in (*lists, [value for value in near.values() if isinstance(value, str)]):
                if len(texts) == count:
                    return texts
        return []

    def concerns(self, field: Address, array: Address, kinds: tuple[str, ...]) -> bool:
        """Whether a field is about that array, and not about another sensor or recording."""
        shared = _shared(field[:-1], array)
        aside = field[shared:-1]
        if any(isinstance(part, int) or kind_of(part) not in kinds for part in aside):
            return False
        return not aside or "time" in kinds or field[:-1] not in self._holders

    def _nearest(
        self, vector: ChannelVector, wanted: Callable[[str], object]
    ) -> list[tuple[Address, Leaf]]:
        found = [
            (address, value)
            for key in filter(wanted, self._fields)
            for address, value in self._fields[key].items()
            if self.concerns(address, vector.address, ("", vector.kind))
        ]
        return sorted(found, key=lambda field: -_shared(field[0][:-1], vector.address))

    def rate(self, vector: ChannelVector) -> float | None:
        """The rate that is stated nearest to the vector, as a frequency or as an interval."""
        own = vector.kind or self._request.modality or "ecg"

        def strength(key: str) -> int:
            words = words_of(key)
            if not (names_rate(spaced := " ".join(words)) or _RATE_KEY.fullmatch(spaced)):
                return 0
            kinds = {kind_of(word) for word in words if word != "rate"} - {"", "time", "counter"}
            return 0 if kinds - {own} else 1 + names_rate(spaced) + 2 * bool(kinds)

        rates = [(a, _quantity(value)) for a, value in self._nearest(vector, strength)]
        rates.sort(key=lambda f: (-_shared(f[0][:-1], vector.address), -strength(_key(f[0]))))
        for _, (number, unit) in rates:
            if number > 0:
                return number * (1000 if unit.casefold() == "khz" else 1)
        for address, value in self._nearest(
            vector, lambda key: _INTERVAL_KEY.fullmatch(" ".join(words_of(key)))
        ):
            number, unit = _quantity(value)
            key = _key(address)
            beside = self._fields.get(f"{key}_units", {}).get((*address[:-1], f"{key}_units"), "")
            seconds = time_unit(unit) or time_unit(key) or time_unit(str(beside))
            # As for a time column, only one unit gives a rate from 10 Hz to 10 kHz.
            if number > 0 and (seconds or 1e-4 <= number <= 100):
                return round(1 / (number * (seconds or (1 if number < 0.1 else 1e-3))), 6)
        return None

    def unit(self, vector: ChannelVector) -> str:
        """The unit of voltage that is stated nearest to the vector, or ""."""
        texts = (value for _, value in self._nearest(vector, _UNIT_KEY.fullmatch))
        return next(filter(None, (voltage_unit(t) for t in texts if isinstance(t, str))), "")


def _key(address: Address) -> str:
    return next((part for part in reversed(address) if isinstance(part, str)), "")


def _shared(one: Address, other: Address) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((n for n, (a, b) in pairs if a != b), min(len(one), len(other)))


def _quantity(value: Leaf) -> tuple[float, str]:
    """A number and the unit after it, from such as 250, [250, 250] or "250 Hz"; 0 if it is none."""
    if isinstance(value, np.ndarray):
        return float(value.flat[0]) if np.ptp(value) == 0 else 0.0, ""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?(?:e-?\d\d)?)\s*(\w*)\s*", str(value)[:100])
    return (float(match[1]), match[2]) if match else (0.0, "")
