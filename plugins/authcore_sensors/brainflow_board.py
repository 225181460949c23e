"""OpenBCI, Muse and the other boards that BrainFlow drives."""

import difflib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

import authcore
from authcore import Chunk, InputError, SensorError
from authcore_sensors.losses import LossFinder

_POLL_S = 0.03
_SEARCH_S = 5
_BUFFER_S = 30
# BrainFlow's own boards, by id. None of them measures anyone: "streaming" relays any other.
_VIRTUAL = {"-1": "synthetic", "-2": "streaming", "-3": "playback_file"}
# How far a board's packet number moves with each sample, where it counts samples modulo 256.
_COUNTER_STEP = {"synthetic": 1, "cyton": 1, "cyton_daisy": 2}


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


def packet_counts(numbers: NDArray[np.float64], last: float, step: int) -> NDArray[np.float64]:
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
