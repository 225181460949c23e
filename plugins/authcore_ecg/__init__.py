"""ECG: beat normalization, the matchers, their trained weights, and `authcore ideal-beat`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

import authcore


@authcore.hookimpl
def authcore_preprocessors() -> Mapping[str, Callable[..., Any]]:
    from authcore_ecg.beat_normalization import BeatNormalization

    return {"beat_normalization": BeatNormalization}


@authcore.hookimpl
def authcore_matchers() -> Mapping[str, Callable[..., Any]]:
    from authcore_ecg.matchers import EcgCorrelation, EcgEmbedding, EcgLinear, EcgTwoLead

    return {
        "ecg_correlation": EcgCorrelation,
        "ecg_embedding": EcgEmbedding,
        "ecg_linear": EcgLinear,
        "ecg_two_lead": EcgTwoLead,
    }


@authcore.hookimpl
def authcore_commands() -> Mapping[str, Any]:
    return {"ideal-beat": ideal_beat}


@click.command("ideal-beat")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--rate", type=float, metavar="HZ", help="Sampling rate, if the files give none.")
@click.option("--channel", metavar="NAME|INDEX", help="The channel that holds the ECG.")
def ideal_beat(files: tuple[Path, ...], rate: float | None, channel: str | None) -> None:
    """Average the peaks of reference ECGs into an option for beat_normalization."""
    import numpy as np

    from authcore_ecg.beat_normalization import PUBLISHED_PEAKS, BeatNormalization, measure_peaks
    from authcore_ecg.features import extract, mean_beat

    step = BeatNormalization(ideal_similarity=0)
    found = []
    for path in files:
        signal = authcore.read(path, rate=rate, channel=channel)
        try:
            if not np.isfinite(signal.samples[0]).all():
                raise authcore.Retry("missing samples")
            beats = extract(step(signal))["beats"]
            found.append(measure_peaks(mean_beat(beats[:, None])[0]))
        except authcore.Retry as retry:
            click.echo(f"Left out {path}: {retry.reason}.", err=True)
    if not found or np.mean(found, axis=0)[2, 1] <= 0:
        raise authcore.Retry("no usable recording", "give clean lead I or II ECGs of 10 s or more")
    mean = np.mean(found, axis=0)
    mean[:, 1] *= PUBLISHED_PEAKS[2][1] / mean[2, 1]
    click.echo(f"ideal_peaks = {mean.round(3).tolist()}")
