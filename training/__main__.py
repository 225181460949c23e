"""The ECG recipe's commands: python -m training --help"""

import sys
from pathlib import Path

import click

from authcore import AuthcoreError
from authcore.recognition.profile import CONFIG_FOLDER
from training import calibrating, recipe, settings
from training import fetch as fetching
from training.folder import ResultFolder

_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(dir_okay=False, path_type=Path)

_folder = click.argument("folder", type=_FOLDER)
_data = click.option(
    "--data", type=_FOLDER, required=True, envvar="AUTHCORE_TEST_DATA", show_envvar=True,
    help="The folder that `fetch` filled.",
)  # fmt: skip
_settings = click.option(
    "--settings", "changes", type=_FILE, help="Settings to use in place of training/ecg.toml's."
)


@click.group()
def commands() -> None:
    """Train the ECG matchers. docs/training.md is the guide."""


@commands.command()
@click.argument("data", type=_FOLDER)
@click.option("--url", default=fetching.PHYSIONET, show_default=True, help="PhysioNet or a mirror.")
def fetch(data: Path, url: str) -> None:
    """Download PTB-XL and CinC 2017 into DATA, and check every file."""
    fetching.fetch(data, url, click.echo)


@commands.command()
@_folder
@_data
@_settings
@click.option(
    "--until", type=click.IntRange(1, len(recipe.STAGES)), default=len(recipe.STAGES),
    help="The last stage to run.",
)  # fmt: skip
def train(folder: Path, data: Path, changes: Path | None, until: int) -> None:
    """Train into FOLDER, carrying on from whatever is there."""
    recipe.train(ResultFolder(folder, click.echo), data, settings.load(changes), until)


@commands.command()
@_folder
@_data
@_settings
def install(folder: Path, data: Path, changes: Path | None) -> None:
    """Put FOLDER's weights into the package, and calibrate it."""
    chosen = settings.load(changes)
    recipe.install(folder)
    click.echo(calibrating.calibrate_all(data, None, CONFIG_FOLDER, chosen.calibration.people))


@commands.command()
@click.argument("folder", type=_FOLDER, required=False, expose_value=False)
@_data
@_settings
def calibrate(data: Path, changes: Path | None) -> None:
    """Refit the package's calibrations to the weights and steps that it has."""
    people = settings.load(changes).calibration.people
    click.echo(calibrating.calibrate_all(data, None, CONFIG_FOLDER, people))


@commands.command()
@click.argument("manifest", type=_FILE)
@_folder
@_settings
def tune(manifest: Path, folder: Path, changes: Path | None) -> None:
    """Fine-tune the shipped model on MANIFEST's people, into FOLDER."""
    recipe.tune(ResultFolder(folder, click.echo), manifest, settings.load(changes, tuning=True))


def main() -> None:
    try:
        commands(prog_name="python -m training")
    except AuthcoreError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{error}; mend that, and run this again to carry on.")


if __name__ == "__main__":
    main()
