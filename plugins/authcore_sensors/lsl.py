"""A Lab Streaming Layer stream, through pylsl."""

import contextlib
import os
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np

import authcore
from authcore import Chunk, InputError, SensorError, channel_kind
from authcore_sensors.losses import LossFinder

_LOOK_S = 0.4
_LOOKS = 7
_ANSWER_S = 1.5
_POLL_S = 0.03
_BUFFER_S = 10
_NO_SIGNAL = ("time", "counter", "aux")
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def _import_pylsl() -> Any:
    try:
        import pylsl
    except ImportError:
        raise authcore.missing_extra("lsl") from None
    except RuntimeError:
        raise InputError(
            "pylsl cannot find the liblsl library; install it, or name its file in PYLSL_LIB."
        ) from None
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
            raise SensorError(
                f"The stream {self.name} has gone; start the program that sends it again."
            ) from None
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
                raise SensorError(
                    f"{len(matches)} streams are named {self.name}; stop the others, or set "
                    "`source_id` in the site file's [sensor]."
                )
            if matches:
                return matches[0]
        wanted = f"{self.name} from {self.source_id}" if self.source_id else self.name
        others = ", ".join(sorted({info.name() for info in seen})) or "none"
        raise SensorError(
            f"There is no stream named {wanted} (found: {others}); start the program that sends it."
        )
