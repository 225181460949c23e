"""Recordings among named variables: NumPy, MATLAB, and the JSON or CSV that health apps export."""

import contextlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import authcore
from authcore import InputError, ReadRequest, Signal, channel_kind
from authcore_formats.channels import Channel, check_size, damaged, signal_from, text_column
from authcore_formats.spelling import RATE_WORDS, parsers
from authcore_formats.timing import Floats, rises

Scope = Mapping[str, Any]

_SHORTEST = 16
_LONGEST_PACKET = 1024
_MOST_LEADS = 16
_SENSORS = ("ecg", "eeg", "emg", "exg", "other", "aux")
_LABEL_KEY = re.compile(r"(?i)((ch|channel|lead|signal|sensor)_?)?(name|label|title|type)|lead")
_LABELS_KEY = re.compile(r"(?i)label|name|title|column|chan|lead")
_RATE_KEY = re.compile(r"(f ?s|s ?r|sf|fsamp(le)?|hz|rate|freq|frequency|sampling)( in)?( hz)?")
_INTERVAL_KEY = re.compile(r"(dt|ts|isi|(sampl\w+ )?(interval|period))( in)?( \w+)?")
_QUANTITY = re.compile(r"\s*(\d+(?:\.\d+)?(?:e[-+]\d\d)?)\s*(\w*)\s*")
_LIST_OF_NUMBERS = re.compile(r"\s*\[?\s*(-?\d[\d.eE+-]{0,30}[,;\s]+){7}")


def read_npy(request: ReadRequest) -> Signal:
    """One NumPy array. Mapping the file checks its length before any memory is taken."""
    return _Search(request).signal({"": np.load(request.path, mmap_mode="r")})


def read_npz(request: ReadRequest) -> Signal:
    """An archive of NumPy arrays. Pickled objects are never loaded."""
    search, variables = _Search(request), {}
    with request.path.open("rb") as file, np.load(file) as archive:
        check_size(request.path, unpacked=sum(part.file_size for part in archive.zip.infolist()))
        for name in archive:
            try:
                variables[name] = archive[name]
            except ValueError:
                search.warning = f"holds {name} as a pickle, which is never loaded, or damaged."
            if name not in variables and channel_kind(name) in _SENSORS:
                raise InputError(f"{request.path} {search.warning} Save it as numbers.")
    return search.signal(variables)


def read_matlab(request: ReadRequest) -> Signal:
    search, variables = _Search(request), authcore.parse_isolated(_load_matlab, request.path)
    if not {"data", "datastart", "dataend", "samplerate", "titles"} <= variables.keys():
        return search.signal(variables)
    # LabChart joins all channels and blocks in one vector, and lists where each starts.
    titles = np.atleast_1d(variables["titles"])
    keys = ("datastart", "dataend", "samplerate")
    starts, ends, rates = (np.reshape(variables[key], (len(titles), -1)) for key in keys)
    block = np.argmax((ends - starts).sum(axis=0))
    if starts.shape[1] > 1:
        search.warning = f"has several blocks; only the longest, block {block + 1}, was read."
    channels = {}
    for row, title in enumerate(titles):
        samples = np.ravel(variables["data"])[int(starts[row, block]) - 1 : int(ends[row, block])]
        channels[title] = {title.strip(): samples, "fs": rates[row, block]}
    return search.signal(channels)


def _load_matlab(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    if not is_hdf5:
        import scipy.io

        check_size(path, held=sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
        return dict(scipy.io.loadmat(path, simplify_cells=True))
    try:
        import h5py
    except ImportError:
        raise authcore.missing_extra("matlab") from None

    def load(node: Any) -> Any:
        """Nothing that points into another file is followed."""
        if isinstance(node, h5py.Group):
            own = (key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink))
            return {key: load(node[key]) for key in own if not key.startswith("#")}
        if node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
            return None
        check_size(path, held=node.size)
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return [load(node.file[reference]) for reference in array.ravel("F")]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        return array

    with h5py.File(path, "r", locking=False) as file:
        return dict(load(file))


def read_export(request: ReadRequest, text: str) -> Signal | None:
    """The recording in JSON, or in a CSV with lists of samples in its cells. Otherwise None."""
    named_json = request.path.suffix.lower() == ".json"
    is_json = named_json or re.match(r'\s*(\{\s*"|\[\s*([-\d{\["]|null|NaN))', text)
    if not is_json and not re.search(r'["\[\t;]\s*(-?\d[\d.]{0,20}, ?){8}', text[: 2**16]):
        return None
    # A record costs the memory of several numbers.
    check_size(request.path, rows=sum(map(text.count, ",[{{")))
    if not is_json:
        records = _records_of_csv(text)
        return _Search(request).signal({"": records}) if records else None
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        try:
            document = [json.loads(line) for line in text.split("\n") if line.strip()]
        except json.JSONDecodeError:
            if not named_json:
                return None
            problem = f"it is cut short or has a mistake in line {error.lineno}"
            raise damaged(request.path, "JSON", problem) from None
    return _Search(request).signal({"": document})


def _records_of_csv(text: str) -> list[dict[str, str]]:
    """The rows of a table such as Withings', whose cells are too long for the csv module."""
    separator = max(",;\t", key=lambda mark: len(re.findall(f"{mark}.?[A-Za-z]", text[:2000])))
    cell = re.compile(rf'{separator} *(?:"([^"]*)"|(\[[^\]]*\]|[^{separator}]*))')
    header: list[str] = []
    records = []
    for line in text.split("\n"):
        row = [(quoted or bare).strip() for quoted, bare in cell.findall(separator + line)]
        if header and any(map(_LIST_OF_NUMBERS.match, row)):
            records.append(dict(zip(header, row, strict=False)))
            if "wearposition" in header:
                records[-1]["unit"] = "uV"  # Withings' own documents give this unit.
        elif sum(name[:1].isalpha() for name in row) >= max(2, len(header)):
            header = row
    return records


@dataclass
class _Search:
    """A search for the recording in nested dicts, lists and arrays."""

    request: ReadRequest
    warning: str = ""
    columns: list[Channel] = field(default_factory=list)

    def signal(self, variables: Scope) -> Signal:
        """The requested channels. Lists that are much shorter, such as beats, are passed over."""
        self._visit(variables, (), [])
        if not self.columns:
            remedy = "save one array of real numbers, beside its rate as fs, and not as a pickle"
            raise InputError(f"{self.request.path} holds no list of samples; {remedy}.")
        longest = max(len(column.values) for column in self.columns)
        for index, column in enumerate(self.columns):
            named = column.kind or channel_kind(column.name)
            if len(column.values) * (100 if named else 4) < longest:
                self.columns[index] = replace(column, kind="aux")
        return signal_from(self.request, self.columns, self.warning)

    def _visit(self, node: Scope, place: tuple[str, ...], outer: list[Scope]) -> None:
        """Collect the arrays below `node`. What describes them is sought there, then outside."""
        fields = {str(key): _plain(value) for key, value in node.items()}
        # A structure without samples, such as a header, describes what stands beside it.
        headers = [v for v in fields.values() if isinstance(v, dict) and _size(v) < _SHORTEST]
        scopes = [fields, *headers, *outer]
        for key, value in fields.items():
            if isinstance(value, dict):
                self._visit(value, (*place, key), scopes)
            elif isinstance(value, list) and len(value) > 100 and isinstance(value[0], str):
                self.columns.append(text_column(key, list(map(str, value[:200])), len(value)))
            elif isinstance(value, list):
                for index, item in enumerate(self._one_recording(value)):
                    inner = item if isinstance(item, dict) else {key: item}
                    self._visit(inner, (*place, key, str(index)), scopes)
            elif isinstance(value, np.ndarray) and value.ndim < 3 and value.size >= _SHORTEST:
                self._add(np.atleast_2d(value), key, place, scopes)

    def _one_recording(self, items: list[Any]) -> list[Any]:
        """Of a list of recordings, the one asked for. Items with different labels are channels."""
        recordings = [item for item in items if isinstance(item, dict) and _size(item) > 100]
        if len(recordings) < 2 or len(set(map(_label, recordings))) > 1:
            return items
        for number, recording in enumerate(recordings, 1):
            if str(self.request.channel).casefold() == f"recording {number}":
                self.request = replace(self.request, channel=None, channels=())
                return [recording]
        remedy = 'for another, pass --channel "recording 2"'
        self.warning = f"holds {len(recordings)} recordings, of which the first was read; {remedy}."
        return recordings[:1]

    def _add(self, matrix: Floats, key: str, place: tuple[str, ...], scopes: list[Scope]) -> None:
        """Take each channel of an array, whose longer axis is time."""
        rows = matrix.T if len(matrix) > matrix.shape[1] else matrix
        held = rows.size + sum(len(column.values) for column in self.columns)
        check_size(self.request.path, channels=len(rows), held=held, rows=rows.shape[1])
        # A key such as "samples" says nothing, so a label beside it or a key above it may.
        clues = [key, _label(scopes[0]), *reversed(place)]
        title = next((clue for clue in clues if channel_kind(clue)), "")
        labels = _labels(scopes, len(rows))
        for index, row in enumerate(rows):
            values = np.where(np.isfinite(row), row, np.nan).astype(float)
            name, kind = title or key, ""
            if labels:
                name = labels[index]
            elif rises(values):
                name = key if len(rows) == 1 else ""
            elif len(rows) > 1:
                # More rows than any ECG has leads are packets or beats.
                name, kind = "", channel_kind(title) if len(rows) <= _MOST_LEADS else ""
            rate_hz = _rate(scopes, kind or channel_kind(name) or self.request.modality or "ecg")
            self.columns.append(Channel(name, values, _unit(scopes), rate_hz, None, kind, place))


def _plain(value: Any) -> Any:
    """`value` with its lists of numbers as arrays, and its lists of like records as a dict."""
    if isinstance(value, np.ndarray | np.generic):
        value = np.squeeze(value)
        if value.dtype.names:
            return {name: value[name] for name in value.dtype.names}
        if value.dtype.kind == "M" and value.size:
            return {"time (s)": (value - value.flat[0]) / np.timedelta64(1, "s")}
        if value.dtype.kind in "iuf" and value.ndim:
            return value
        value = value.tolist()
    if isinstance(value, str) and _LIST_OF_NUMBERS.match(value):
        value = [cell or None for cell in re.split(r"\s*[,;]\s*|\s+", value.strip("[] \n,;"))]
    if isinstance(value, dict) and len(value) >= _SHORTEST and all(map(str.isdecimal, value)):
        value = list(value.values())  # As pandas writes a column.
    if not isinstance(value, list) or not value:
        return value
    if all(isinstance(item, dict) for item in value):
        return _as_columns(value) or value
    with contextlib.suppress(ValueError, TypeError):
        return _plain(np.array(value, float))
    if isinstance(value[0], dict | list | np.ndarray):
        return value
    parse = parsers([[str(item) for item in value[:: len(value) // 200 + 1]]]).get(0)
    return np.array([parse(str(item)) for item in value]) if parse else value


def _as_columns(records: list[Scope]) -> Scope | None:
    """Records that each hold a sample or a packet, joined. None for recordings or channels."""
    if len(records) < 4 or max(map(_size, records[:10])) > _LONGEST_PACKET:
        return None
    labels = dict.fromkeys(map(_label, records[:100]))
    if len(labels) > 1:  # Sensors take turns, or each record is a whole channel.
        return {label: [each for each in records if _label(each) == label] for label in labels}
    columns: dict[str, Any] = {}
    sizes = np.ones(len(records), int)
    for key in dict.fromkeys(key for record in records[:10] for key in record):
        cells = [record.get(key) for record in records]
        present = [cell for cell in cells if cell is not None] or [None]
        if isinstance(_plain(present[0]), np.ndarray):
            packets = [np.ravel([] if cell is None else _plain(cell)) for cell in cells]
            columns[key], sizes = np.concatenate(packets), np.array(list(map(len, packets)))
        elif isinstance(present[0], dict):
            columns[key] = present
        elif isinstance(present[0], str | int | float) and len(set(map(str, present))) == 1:
            columns[key] = present[0]
        else:
            columns[key] = _plain(cells)
    # Each packet's stamp is spread over its samples.
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    for key, stamps in columns.items():
        is_time = channel_kind(key) == "time" and isinstance(stamps, np.ndarray)
        if is_time and within.any() and stamps.shape == sizes.shape:
            period = np.nanmedian(np.diff(stamps) / np.maximum(sizes[:-1], 1))
            columns[key] = np.repeat(stamps, sizes) + within * period
    return columns


def _size(value: Any) -> int:
    """About how many values the longest list in `value` has."""
    if isinstance(value, dict):
        return max(map(_size, value.values()), default=0)
    if isinstance(value, str):
        return len(value) // 5
    return len(value) if isinstance(value, list) else int(np.size(value))


def _label(fields: Scope) -> str:
    """The name that a record gives its channel, such as {"title": "ECG"}, or ""."""
    labels = (str(fields[key]).strip() for key in filter(_LABEL_KEY.fullmatch, fields))
    return next((label for label in labels if channel_kind(label) in _SENSORS), "")


def _labels(scopes: Sequence[Scope], count: int) -> list[str]:
    """The names of a matrix's channels: a list of texts, or of records as in EEGLAB's chanlocs."""
    for scope in scopes:
        for key in filter(_LABELS_KEY.search, scope):
            items = _plain(scope[key])
            if isinstance(items, list) and len(items) == count:
                labels = [item.get("labels") if isinstance(item, dict) else item for item in items]
                if all(isinstance(label, str) for label in labels):
                    return [str(label).strip() for label in labels]
    return []


def _rate(scopes: Sequence[Scope], kind: str) -> float | None:
    """The nearest rate or interval that is not another sensor's, as "ppg_fs" is for an ECG."""
    for scope in scopes:
        found = {}  # By how surely the variable's name means this signal's rate.
        for key, value in scope.items():
            quantity = _size(value) < 4 and _QUANTITY.fullmatch(str(_plain(value)))
            words = authcore.name_words(key)
            sensors = [word for word in words if word != "rate" and channel_kind(word) in _SENSORS]
            label = " ".join(word for word in words if word not in sensors)
            if not quantity or not float(quantity[1]) or set(map(channel_kind, sensors)) - {kind}:
                continue
            number, unit = float(quantity[1]), quantity[2]
            if RATE_WORDS.search(label) or _RATE_KEY.fullmatch(label):
                sureness = 2 if RATE_WORDS.search(label) else 1
                found[len(sensors), sureness] = number * (1000 if unit == "kHz" else 1)
            elif _INTERVAL_KEY.fullmatch(label):
                unit_s = authcore.time_unit(unit or str(scope.get(f"{key}_units", key)))
                # As for a time column, only one unit gives a rate from 10 Hz to 10 kHz.
                unit_s = unit_s or (1 if number < 0.1 else 1e-3)
                found[len(sensors), 0] = round(1 / (number * unit_s), 6)
        if found:
            return found[max(found)]
    return None


def _unit(scopes: Sequence[Scope]) -> str:
    texts = ((k, v) for scope in scopes for k, v in scope.items() if isinstance(v, str))
    units = (authcore.voltage_unit(text) for key, text in texts if re.search("(?i)units?$", key))
    return next(filter(None, units), "")
