"""Everything that users may rely on, one promise to a line, in the text files beside this one.

A line may be added, and these tests add the new ones when AUTHCORE_PIN_SURFACE=1. Removing or
changing one breaks somebody's script, plugin or site file.
"""

import dataclasses
import inspect
import os
import shlex
from concurrent.futures import ThreadPoolExecutor
from dataclasses import MISSING
from pathlib import Path

import click

import authcore
import authcore.testing
from authcore import hookspecs
from authcore.access.enroll import Enrollment
from authcore.access.outputs import Routing
from authcore.cli import authcore as root
from authcore.policy import settings
from authcore.recognition import profile
from authcore.recognition.inspection import Inspection
from authcore.recognition.looks import Look
from authcore.registry import KINDS, builtin_registry
from support.kiosks import eventually
from support.simulated import flat, heartbeat, write_csv

RETURNED = (Enrollment, Inspection, Look)
PROTOCOLS = ("Preprocessor", "Rejector", "Matcher", "Reader", "Sensor", "Output")
AREAS = (
    "roster", "staff", "invitations", "groups", "holidays", "doors", "policy", "audit",
    "operators", "tokens", "logins", "keys", "store", "calibration", "doctor",
)  # fmt: skip
PLUGINS_OWN = {"features", "notes"}


def assert_pinned(name, found):
    file = Path(__file__).with_name(f"{name}.txt")
    pinned, found = set(file.read_text(encoding="utf-8").splitlines()), set(found)
    assert not pinned - found, "\n".join(["These promises are broken:", *sorted(pinned - found)])
    if os.environ.get("AUTHCORE_PIN_SURFACE"):
        file.write_text("".join(f"{line}\n" for line in sorted(found)), encoding="utf-8")
        return
    assert not found - pinned, "\n".join([f"Add these to {file.name}:", *sorted(found - pinned)])


def call(name, function):
    """How it is called, a parameter to a line, so that a new optional one only adds a line.

    Annotations are left out, since a caller does not depend on them.
    """
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name}({', '.join(required)})"
    for place, each in enumerate(parameters, 1):
        if each.kind is each.VAR_KEYWORD:  # A caller sees neither its name nor its place.
            yield f"{name} takes any keyword"
            continue
        where = "by keyword" if each.kind is each.KEYWORD_ONLY else f"in place {place}"
        bare = str(each.replace(annotation=each.empty))
        if inspect.isroutine(each.default):  # A callback's default has no name to rely on.
            bare = f"{each.name}=<function>"
        yield f"{name} takes {bare} {where}"


def members(name, cls):
    if dataclasses.is_dataclass(cls):
        names = (field.name for field in dataclasses.fields(cls))
        yield from (f"{name}.{each}" for each in names if not each.startswith("_"))
    for attribute in vars(cls):
        if attribute in ("__call__", "__bool__", "__enter__") or not attribute.startswith("_"):
            value = getattr(cls, attribute)
            member = f"{name}.{attribute}"
            is_method = callable(value) and not inspect.isclass(value)
            yield from call(member, value) if is_method else [member]


def python_names(engine):
    for module in (authcore, authcore.testing):
        for attribute in module.__all__:
            name, value = f"{module.__name__}.{attribute}", getattr(module, attribute)
            built = dataclasses.is_dataclass(value) or value is authcore.Retry
            yield from call(name, value) if built or inspect.isfunction(value) else [name]
            if inspect.isclass(value):
                yield from members(name, value)
                if issubclass(value, Exception):
                    yield f"{name} is an {value.__base__.__name__} that exits {value.exit_code}"
    for cls in (*RETURNED, *(getattr(hookspecs, name) for name in PROTOCOLS)):
        yield from members(cls.__name__, cls)
    for area in AREAS:
        yield from members(f"Engine.{area}", type(getattr(engine, area)))
    yield from (f"hook {name}" for name in vars(hookspecs) if name.startswith("authcore_"))


def commands(command=root, words=()):
    yield " ".join(words), command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), (*words, name))


def usages():
    for name, command in commands():
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        shown = (p.name.upper() + "..." * (p.nargs < 0) + "?" * (not p.required) for p in arguments)
        yield " ".join(["authcore", *name.split(), *shown])
        for option in (p for p in command.params if isinstance(p, click.Option)):
            choices = "|".join(map(str, getattr(option.type, "choices", ["VALUE"])))
            value = [] if option.is_flag else [choices + " (required)" * option.required]
            for flag in (*option.opts, *option.secondary_opts):
                yield " ".join(["authcore", *name.split(), flag, *value])


def fields(prefix, value):
    if isinstance(value, list):
        for item in value:
            yield from fields(f"{prefix}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            if key not in PLUGINS_OWN:
                yield from fields(f"{prefix}.{key}", item)


def test_documented_python_names_and_signatures(local):
    """python.txt is kept by hand, since only what the manual documents is a promise."""
    pinned = Path(__file__).with_name("python.txt").read_text(encoding="utf-8").splitlines()
    assert set(pinned) - set(python_names(local.engine)) == set()


def test_commands_and_flags():
    assert_pinned("commands", usages())


def test_settings_and_their_defaults():
    tables = {
        "site file ": settings._SiteFile,
        "site file site.": settings.DoorSettings,
        "site file store.": settings.StoreSettings,
        "site file policy.": settings.PolicySettings,
        "site file plugins.": settings._PluginSettings,
        "site file outputs.": Routing,
        "profile ": profile._ProfileFile,
        "profile enrolment.": profile.EnrollmentRules,
    }
    found = [
        f"{table}{field.name}" + f" = {field.default!r}" * (field.default is not MISSING)
        for table, cls in tables.items()
        for field in dataclasses.fields(cls)
    ]
    assert_pinned("settings", found + [f"--profile {name}" for name in profile.builtin_profiles()])


def test_built_in_plugins_and_their_options():
    registry = builtin_registry()
    found = [f"plugin {plugin.name}" for plugin in registry.plugins if plugin.builtin]
    for kind in set(KINDS) - {"command"}:
        for name, provided in registry.provided(kind).items():
            options = [field.name for field in dataclasses.fields(provided.factory) if field.init]
            found += [f"{kind} {name}", *(f"{kind} {name}.{option}" for option in options)]
            if kind == "sensor":
                found.append(f"sensor {name}:ARG is {options[0]}")
            if kind == "reader":
                found += [f"reader {name} takes {suffix}" for suffix in provided.factory.suffixes]
    assert_pinned("plugins", found)


A_DAY = (
    ("init", 0),
    ("enroll a a0.csv", 0),
    ("enroll a a0.csv", 4),
    ("enroll b flat.csv", 3),
    ("enroll b --at-kiosk", 0),
    ("verify a a1.csv", 0),
    ("verify a b1.csv", 1),
    ("verify a flat.csv", 3),
    ("verify b b1.csv", 4),
    ("identify a2.csv", 0),
    ("inspect flat.csv", 0),
    ("evaluate manifest.csv --seconds 5", 0),
    ("calibrate --reset", 0),
    ("record new.edf --sensor simulated:a --seconds 1", 0),
    ("tune-ttd labels.csv --profile ttd.toml", 0),
    ("people import staff.csv", 0),
    ("people set a --badge 7", 0),
    ("people exempt a --end", 0),
    ("people unlock a", 0),
    ("people unlearn a", 0),
    ("people import changes.csv --update --dry-run", 0),
    ("people add d", 0),
    ("people add e --visitor", 0),
    ("people invite d", 0),
    ("people lost-badge a", 0),
    ("people found-badge 7", 0),
    ("groups add lab", 0),
    ("groups set lab --doors main", 0),
    ("groups join lab d", 0),
    ("groups leave lab d", 0),
    ("groups", 0),
    ("groups list", 0),
    ("groups show lab", 0),
    ("groups remove lab", 0),
    ("holidays add 2001-01-01", 0),
    ("holidays", 0),
    ("holidays list", 0),
    ("holidays remove 2001-01-01", 0),
    ("doors", 0),
    ("doors list", 0),
    ("doors setup --no-test", 0),
    ("doors add side side", 0),
    ("doors check", 0),
    ("doors lockdown main", 0),
    ("doors lift --all", 0),
    ("audit report", 0),
    ("policy set --fmr 0.001", 0),
    ("policy show", 0),
    ("tokens add till --role verifier", 0),
    ("tokens list", 0),
    ("tokens remove till", 0),
    ("logins add ada a", 0),
    ("logins list", 0),
    ("logins remove ada", 0),
    ("people list", 0),
    ("people show a", 0),
    ("people export a", 0),
    ("people export a a.json", 0),
    ("people remove c", 0),
    ("audit list", 0),
    ("audit verify", 0),
    ("audit prune --before 2000-01-01", 0),
    ("key add-recovery", 0),
    ("key add-passphrase", 0),
    ("key add-file lab.key", 0),
    ("key remove {slot}", 0),
    ("key list", 0),
    ("key rotate", 0),
    ("backup backup", 0),
    ("restore backup --yes", 0),
    ("store check", 0),
    ("store accept", 0),
    ("store upgrade", 0),
    ("store move sqlite:///moved.db", 0),
    ("plugins list", 0),
    ("plugins new mine --kind reader", 0),
    ("plugins enable ecg", 0),
    ("plugins check notch", 0),
    ("doctor", 0),
    ("key recover", 0),
    ("key add-recovery", 0),
    ("operators recover root", 0),
    ("operators add ann --role auditor", 0),
    ("operators set ann --role enroller", 0),
    ("operators list", 0),
    ("operators remove ann", 0),
)


def test_json_fields_and_exit_codes(cli, tmp_path):
    rows = [f"{name}{seed}.csv,{name},{seed // 2}" for name in "ab" for seed in range(3)]
    for row in rows:
        write_csv(tmp_path / row.partition(",")[0], heartbeat(row[0], int(row[1])))
    write_csv(tmp_path / "flat.csv", flat())
    (tmp_path / "manifest.csv").write_text("\n".join(["path,person,session", *rows]))
    (tmp_path / "labels.csv").write_text("path,onset_s,duration_s\na0.csv,2,3")
    (tmp_path / "ttd.toml").write_text('modality = "ecg"\n[[steps]]\nuse = "ttd"')
    (tmp_path / "staff.csv").write_text("name\nc")
    (tmp_path / "changes.csv").write_text("name,badge\nc,8")
    waiting = {name for name, c in commands() if any("--json" in p.opts for p in c.params)}
    names, found, last = sorted(waiting, reverse=True), [], {}
    for line, code in A_DAY:
        if line == "key recover":
            (tmp_path / "home/authcore.key").unlink()
        words = shlex.split(line.format(**last) if "{" in line else line)
        first = [last["recovery_key"]] if line == "operators recover root" else []
        signed = ["--operator", "root"] if words[0] == "operators" else []
        ran = cli(*signed, *words, "--json", stdin="\n".join(first + ["correct horse battery"] * 2))
        assert ran.code == code, (line, ran.err)
        name, last = next(name for name in names if f"{line} ".startswith(f"{name} ")), ran.json
        found += fields(f"{name} ", last)
        waiting.discard(name)
    assert waiting == {"store sync", "doors release"}  # They need a server, or a kiosk.
    assert_pinned("json", found)


def test_json_fields_that_need_a_kiosk(cli, tmp_path):
    assert cli("init").code == 0
    with authcore.Engine.open(tmp_path / "home") as engine, ThreadPoolExecutor() as kiosk:
        engine.kiosk_link().report(None)
        (taker := engine.kiosk_link()).take_release(opened := lambda _: [])
        done = kiosk.submit(cli, "doors", "release", "main", "--json")
        eventually(lambda: taker.take_release(opened) or done.done())
    found = [*fields("doors release ", done.result().json)]
    found += fields("audit report ", cli("audit", "report", "--json").json)
    found += fields("alert ", authcore.Alert("outage", "main", "", "").to_json())
    assert_pinned("json_with_a_kiosk", found)


def test_json_fields_that_need_a_server(cli, tmp_path, postgresql):
    (tmp_path / "home").mkdir()
    settings = f'[store]\nurl = "{postgresql.new_database()}"\noffline_hours = 1\n'
    (tmp_path / "home/authcore.toml").write_text(settings)
    assert cli("init").code == 0
    assert_pinned(
        "json_with_a_server", list(fields("store sync ", cli("store", "sync", "--json").json))
    )
