"""Sensors read through a laboratory's acquisition library: Lab Streaming Layer, and BrainFlow.

Their timestamps may be a computer's, and not the device's, so a jump in them need not be a loss.
"""

import contextlib
import difflib
import math
import os
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

import authcore
from authcore import Chunk, InputError, SensorError, channel_kind

FloatArray = NDArray[np.float64]

_CATCH_UP_S = 0.6
_FEWEST_STEPS = 50
_REMEMBERED = 512
_LOOK_S = 0.4
_LOOKS = 7
_ANSWER_S = 1.5
_POLL_S = 0.03
_BUFFER_S = 30
_NO_SIGNAL = ("time", "counter", "aux")
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_SEARCH_S = 5
# BrainFlow's own boards, by id. None of them measures anyone: "streaming" relays any other.
_VIRTUAL = {"-1": "synthetic", "-2": "streaming", "-3": "playback_file"}
# How far a board's packet number moves with each sample, where it counts samples modulo 256.
_COUNTER_STEP = {"synthetic": 1, "cyton": 1, "cyton_daisy": 2}


class LossFinder:
    """Tells a loss from a delay: only after a delay do the timestamps catch up again.

    So the samples after a jump are held back until it is clear which it was, or until the
    `last` have come.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = rate_hz
        self._held = np.empty((channels, 0))
        self._times = np.empty(0)

    def feed(
        self, samples: FloatArray, times: FloatArray, last: bool = False
    ) -> list[tuple[int, FloatArray]]:
        """Unbroken runs of (channels, n) samples, each with the number that were lost before it."""
        held = np.concatenate([self._held, samples], axis=1)
        times = np.concatenate([self._times, times])
        first, end = len(times) - held.shape[1], len(times)
        losses = {first: 0}
        steps = np.diff(times)
        if len(steps) >= _FEWEST_STEPS:
            usual, long = np.quantile(steps, (0.5, 0.98))
            period = usual if 0.2 < usual * self._rate_hz < 5 else 1 / self._rate_hz
            limit = 1.75 * max(period, long)
            wait = max(1, round(_CATCH_UP_S * self._rate_hz))
            for after in (np.flatnonzero(steps > limit) + 1).tolist():
                if after < first:
                    continue
                later = times[after : after + wait]
                if len(later) < wait and not last:
                    end = after
                    break
                lasting = np.min(later - np.arange(len(later)) * period) - times[after - 1]
                if lasting > limit:
                    losses[after] = round(lasting / period) - 1
        self._held = held[:, end - first :]
        self._times = times[max(0, end - _REMEMBERED) :]
        runs = np.split(held[:, : end - first], [at - first for at in losses][1:], axis=1)
        return list(zip(losses.values(), runs, strict=True))


def _import_pylsl() -> Any:
    try:
        import pylsl
    except ImportError:
        raise authcore.missing_extra("lsl") from None
    except RuntimeError:
        raise InputError("pylsl cannot find liblsl; install it, or set PYLSL_LIB.") from None
    # liblsl logs to the terminal, over the kiosk. A site's own settings are left to stand.
    files = [os.path.expanduser(file) for file in _CONFIG_FILES]  # noqa: PTH111
    if "LSLAPICFG" not in os.environ and not any(Path(file).exists() for file in files):
        with contextlib.suppress(AttributeError, NotImplementedError):
            pylsl.set_config_content("[log]\nlevel = -3\n")
    return pylsl


def _described(info: Any, field: str) -> list[str]:
    """Each channel's label or unit, or nothing unless every channel has one."""
    # pylsl's own getters print to standard output when a description is incomplete.
    values, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values if all(values) and len(values) == info.channel_count() else []


def rows_for(modality: str, labels: Sequence[str], types: Sequence[str]) -> list[int]:
    """The channels that are labelled or typed as that modality, or else all that may be signals."""
    kinds = list(zip_longest(map(channel_kind, labels), map(channel_kind, types), fillvalue=""))
    # A Muse types its auxiliary input as EEG, and an amplifier may have its ECG on "AUX 1".
    if not any(modality in pair and pair[0] not in _NO_SIGNAL for pair in kinds):
        kinds = [(modality, "") if modality in pair else pair for pair in kinds]
    either = [by_label or by_type for by_label, by_type in kinds]
    return authcore.channels_for(modality, labels or types, either)[0]


@dataclass(frozen=True)
class Lsl:
    """A Lab Streaming Layer stream, by its name: lsl:NAME."""

    name: Annotated[str, msgspec.Meta(min_length=1)]
    source_id: str | None = None
    rate_hz: Annotated[float, msgspec.Meta(gt=0, le=100_000)] | None = None
    channel: str | int | None = None
    modality: str | None = None
    worn: bool = True

    multichannel: ClassVar[bool] = True
    live: ClassVar[bool] = True

    def stream(self) -> Iterator[Chunk]:
        pylsl = _import_pylsl()
        found = yield from self._find(pylsl)
        rate_hz = self.rate_hz or found.nominal_srate()
        if found.channel_format() == pylsl.cf_string:
            raise InputError(f"The stream {self.name} carries text; name one that has a signal.")
        if not rate_hz:
            raise InputError(f"The stream {self.name} states no rate; pass it, e.g. --rate 250.")
        # With recovery, liblsl would wait for ever for a source that is gone.
        inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER_S, recover=False)
        try:
            info = inlet.info(_ANSWER_S)
            chosen, channels = self._channels(info)
            units = {unit for row, unit in enumerate(_described(info, "unit")) if row in chosen}
            unit = units.pop() if len(units) == 1 else ""
            losses = LossFinder(rate_hz, len(chosen))
            inlet.open_stream(_ANSWER_S)
            while True:
                time.sleep(_POLL_S)
                rows, times = inlet.pull_chunk(max_samples=max(1024, round(rate_hz)))
                samples = np.array(rows, dtype=float).reshape(-1, found.channel_count()).T[chosen]
                for lost, run in losses.feed(samples, np.array(times)):
                    yield Chunk(run, rate_hz, unit, channels, lost=lost)
        except (pylsl.util.LostError, pylsl.util.TimeoutError):
            raise SensorError(f"The stream {self.name} has gone; restart its sender.") from None
        finally:
            inlet.close_stream()
            del inlet  # Its sockets and threads would last as long as a traceback holds it.

    def _channels(self, info: Any) -> tuple[list[int], tuple[str, ...]]:
        """Which of the stream's channels to take, and their names."""
        rows, labels = list(range(info.channel_count())), _described(info, "label")
        names = labels or [f"ch{row}" for row in rows]
        types = _described(info, "type")
        if self.channel is not None:
            # An unlabelled channel of the type "PPG" is found under that name.
            distinct = types if len(set(types)) > 1 else []
            rows = authcore.select_channels(
                labels or distinct or names, self.channel, source=f"The stream {self.name}"
            )
        elif self.modality:
            rows = rows_for(self.modality, labels, types) or rows
        return rows, tuple(names[row] for row in rows)

    def _find(self, pylsl: Any) -> Generator[Chunk, None, Any]:
        for _ in range(_LOOKS):
            yield Chunk([], self.rate_hz or 1.0)
            seen = pylsl.resolve_streams(_LOOK_S)
            named = [info for info in seen if info.name() == self.name]
            matches = [info for info in named if self.source_id in (None, info.source_id())]
            if len(matches) > 1:
                raise SensorError(f"{len(matches)} streams are named {self.name}; set `source_id`.")
            if matches:
                return matches[0]
        wanted = f"{self.name} from {self.source_id}" if self.source_id else self.name
        others = ", ".join(sorted({info.name() for info in seen})) or "none"
        raise SensorError(f"There is no stream named {wanted} (found: {others}); start its sender.")


def _import_brainflow() -> Any:
    try:
        from brainflow import board_shim

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pkg_resources")
            board_shim.BoardShim.disable_board_logger()  # It would write over the kiosk.
    except ImportError:
        raise authcore.missing_extra("brainflow") from None
    except OSError as error:
        raise InputError(
            f"BrainFlow's library does not load ({error}). Its Linux wheel is for x86-64 alone; "
            "on a Raspberry Pi, build BrainFlow from source."
        ) from None
    return board_shim


def _board_name(board: str | int) -> str:
    """`cyton` for `CYTON_BOARD`, and `synthetic` for -1."""
    name = str(board).strip().lower()
    name = str(int(name)) if name.removeprefix("-").isdecimal() else name.replace("-", "_")
    name = name.replace("_board", "")
    return "playback_file" if name == "playback" else _VIRTUAL.get(name, name)


def _find_board(shim: Any, board: str | int) -> Any:
    known = {_board_name(found.name): found for found in shim.BoardIds if found.name != "NO_BOARD"}
    for name, found in known.items():
        if _board_name(board) in (name, str(found.value)):
            return found
    close = difflib.get_close_matches(_board_name(board), known) or ["cyton", "muse_2", "synthetic"]
    raise InputError(f"BrainFlow has no board {board}; try {' or '.join(close)}.")


def packet_counts(numbers: FloatArray, last: float, step: int) -> FloatArray:
    """How many samples each is past the one numbered `last`, by packet numbers that wrap at 256."""
    return np.cumsum(np.maximum(np.diff(numbers, prepend=last) % 256 // step, 1))


@dataclass(frozen=True)
class BrainFlow:
    """OpenBCI, Muse and other boards, through BrainFlow: brainflow:BOARD."""

    board: str | int
    serial_port: str = ""
    mac_address: str = ""
    serial_number: str = ""
    ip_address: str = ""
    ip_port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 0
    file: str = ""
    master_board: str | int | None = None
    modality: str | None = None
    other_info: str = ""
    worn: bool = True

    connect_s: ClassVar[float] = 15.0  # A Bluetooth board is searched for, then set up.

    @property
    def live(self) -> bool:
        return _board_name(self.board) not in _VIRTUAL.values()

    @property
    def simulated(self) -> bool:
        return "synthetic" in (_board_name(self.board), _board_name(self.master_board or ""))

    def stream(self) -> Iterator[Chunk]:
        shim = _import_brainflow()
        try:
            session, source = self._session(shim)
            about = shim.BoardShim.get_board_descr(source.value)
            self._channels(about)  # Fails before connecting if the board lacks the modality.
            length, playback = math.inf, _board_name(self.board) == "playback_file"
            if playback and not self.file:
                raise InputError("The playback board needs `file` in the site file's [sensor].")
            if playback:  # It does not say when its file has ended.
                length = len(authcore.read_text(Path(self.file)).strip().splitlines())
            session.prepare_session()
            try:
                if playback:  # Or it stamps samples as it plays them, and a late one looks lost.
                    session.config_board("old_timestamps")
                session.start_stream(_BUFFER_S * about["sampling_rate"])
                yield from self._chunks(session, _board_name(source.name), about, length)
            finally:
                session.release_session()
        except shim.BrainFlowError as error:
            code = shim.BrainFlowExitCodes(error.exit_code).name
            if code == "INVALID_ARGUMENTS_ERROR":
                raise InputError(
                    f"The board {self.board} lacks a setting; give its serial_port, mac_address, "
                    "ip_address or other_info in the site file's [sensor]."
                ) from None
            raise SensorError(
                f"The board {self.board} failed ({code}); check that it is switched on, and that "
                "no other program is using it."
            ) from None

    def _session(self, shim: Any) -> tuple[Any, Any]:
        """An unopened session, and the board whose layout its data has."""
        board = source = _find_board(shim, self.board)
        settings = shim.BrainFlowInputParams()
        settings.timeout = _SEARCH_S
        settings.serial_port, settings.serial_number = self.serial_port, self.serial_number
        settings.ip_address, settings.ip_port = self.ip_address, self.ip_port
        settings.mac_address, settings.file = self.mac_address, self.file
        # Left to itself, BrainFlow decodes every Ganglion as if it had the newer firmware.
        settings.other_info = self.other_info
        if _board_name(board.name) in ("ganglion", "ganglion_native"):
            settings.other_info = self.other_info or "fw:auto"
        if _board_name(self.board) in ("playback_file", "streaming"):
            if self.master_board is None:
                raise InputError(f"{self.board} needs `master_board` in the site file's [sensor].")
            source = _find_board(shim, self.master_board)
            settings.master_board = source.value
        return shim.BoardShim(board.value, settings), source

    def _channels(self, about: dict[str, Any]) -> tuple[list[int], tuple[str, ...]]:
        kinds = (self.modality,) if self.modality else ("ecg", "eeg", "emg")
        kind = next((kind for kind in kinds if about.get(f"{kind}_channels")), None)
        if kind is None:
            raise InputError(f"{self.board} has no {' or '.join(kinds)} channel; change --profile.")
        rows, names = about[f"{kind}_channels"], about.get("eeg_names", "").split(",")
        if kind != "eeg" or not len(names) == len(rows) > 1:
            names = [f"ch{index}" for index in range(len(rows))]
        if kind == "ecg":  # Unless --channel says otherwise, the first two are leads I and II.
            names[:2] = ["ECG I ch0", "ECG II ch1"][: len(rows)]
        if kind == "ecg" and about.get("ppg_channels"):
            return [*rows, about["ppg_channels"][0]], (*names, "PPG")
        return rows, tuple(names)

    def _chunks(
        self, session: Any, source: str, about: dict[str, Any], length: float
    ) -> Iterator[Chunk]:
        rate_hz, (rows, names) = about["sampling_rate"], self._channels(about)
        losses, step = LossFinder(rate_hz, len(rows)), _COUNTER_STEP.get(source)
        count, last = 0.0, 0.0
        while length > 0:
            time.sleep(_POLL_S)
            data = session.get_board_data()
            length -= data.shape[1]
            if step and data.size:  # Packet numbers are an exact clock, and the timestamps are not.
                numbers = data[about["package_num_channel"]]
                counts = count + packet_counts(numbers, last, step)
                count, last = counts[-1], numbers[-1]
                yield Chunk(data[rows], rate_hz, "uV", names, timestamps=counts / rate_hz)
                continue
            times = data[about["timestamp_channel"]]
            for lost, run in losses.feed(data[rows], times, length <= 0):
                yield Chunk(run, rate_hz, "uV", names, lost=lost)
