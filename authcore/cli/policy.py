"""`policy`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, get_args

import click

from authcore.cli.context import json_option, open_engine
from authcore.cli.display import report, table
from authcore.policy.policy import Place, shown

if TYPE_CHECKING:
    from authcore.engine import Engine


@click.group()
def policy() -> None:
    """Show and set what it takes to get in.

    The store's policy applies at every door. A door's site file can only tighten it.
    """


@policy.command()
@json_option
def show(as_json: bool) -> None:
    """Show what this device applies, and where each setting comes from."""
    _report(open_engine(), as_json)


@policy.command("set")
@click.option("--fmr", type=float, metavar="RATE", help="The share of strangers that may pass.")
@click.option("--factors", metavar="badge,pin", help="What is asked for as well, or none.")
@click.option("--learn/--no-learn", default=None, help="Learn from each day's confident accept.")
@click.option("--step-up-fmr", type=float, metavar="RATE", help="The PIN fallback. 0 is off.")
@click.option("--nist/--no-nist", default=None, help="NIST SP 800-63B's rate, waits and badge.")
@click.option("--replay-guard/--no-replay-guard", default=None, help="Refuse a used recording.")
@click.option("--retries-per-5-min", type=int, metavar="N", help="Allowed for each person.")
@click.option("--identify-misses-per-5-min", type=int, metavar="N", help="Allowed at each door.")
@click.option("--doors-open-for", type=click.Choice(get_args(Place)), help="What opens a door.")
@click.option("--timezone", metavar="ZONE", help="The site's time zone, such as Europe/Oslo.")
@click.option("--from-site-file", is_flag=True, help="Store what this device's site file gives.")
@click.option("--unset", metavar="NAME", multiple=True, help="Drop a setting from the store.")
@json_option
def set_(from_site_file: bool, unset: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Store settings. They apply at every door from its next attempt on."""
    engine = open_engine()
    given = {name: value for name, value in options.items() if value is not None}
    settings = {**(engine.site.own_policy if from_site_file else {}), **given}
    engine.policy.set(unset=[name.replace("-", "_") for name in unset], **settings)
    _report(engine, as_json)


def _report(engine: Engine, as_json: bool) -> None:
    found = engine.policy.show()
    rows = []
    for name, value in found["in_force"].items():
        given = [found[source].get(name) for source in ("store", "site_file")]
        in_force = "badge or pin" if value is None else shown(value)
        rows.append((name, in_force, *(None if each is None else shown(each) for each in given)))
    own_zone = engine.site.door.timezone
    rows.append(("timezone", str(engine.zone or "this machine's"), found["timezone"], own_zone))
    report(as_json, found, table(("setting", "in force", "store", "site file"), rows))
