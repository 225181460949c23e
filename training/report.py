"""What a run says of its weights, in Markdown."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from authcore.evaluation.rates import Curve
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.thresholds import Evidence, site_thresholds
from training.calibrating import FMR, Fitted
from training.trials import Trials


def across_days(recognizers: Mapping[str, Recognizer], people: Mapping[str, Trials]) -> str:
    """Error rates with one recording enrolled. A refused genuine attempt is an error."""
    rows = []
    for group, trials in people.items():
        for name, recognizer in recognizers.items():
            genuine, impostor = trials.across_days(recognizer)
            if not (np.isfinite(genuine).any() and np.isfinite(impostor).any()):
                rows.append([group, name, "0", "", ""])
                continue
            missed = 1 - np.mean(genuine > np.nanquantile(impostor, 1 - FMR))
            eer = Curve(genuine.astype(float), impostor.astype(float)).eer()
            rows.append([group, name, str(len(genuine)), f"{eer:.1%}", f"{missed:.0%}"])
    header = ["people", "matcher", "genuine trials", "EER", f"FNMR at a true FMR of {FMR:.1%}"]
    return "## Other days, on people who were not trained on\n\n" + _table(header, rows)


def by_sensor(fitted: Mapping[str, Fitted]) -> str:
    """Each sensor's false-match rate at a site that has not measured itself."""
    thresholds = [
        site_thresholds(each.calibration, Evidence()).threshold(FMR) for each in fitted.values()
    ]
    rows = [
        [
            "threshold on ordinary sensors",
            *(f"{e.calibration.threshold(FMR):.3f}" for e in fitted.values()),
        ],
        ["threshold at a site of one", *(f"{at:.3f}" for at in thresholds)],
    ]
    for site in next(iter(fitted.values())).impostors:
        scores = [each.impostors[site] for each in fitted.values()]
        shares = (
            f"{np.mean(s >= at):.2%}" if len(s) else "refused"
            for s, at in zip(scores, thresholds, strict=True)
        )
        rows.append([", ".join(site), *shares])
    title = f"## Strangers accepted at a site of one, which asks for {FMR:.1%}\n\n"
    return title + _table(["", *fitted], rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
