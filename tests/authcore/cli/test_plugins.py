import importlib
import sys

import pytest

PROVIDES = """
import dataclasses, authcore

@dataclasses.dataclass(frozen=True)
class Same:
    "Change nothing."

    def __call__(self, signal):
        return signal

@authcore.hookimpl
def authcore_{kind}s():
    return {{"{name}": Same}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays a plugin out as pip would, in a folder on the path."""
    folder, modules = tmp_path / "packages", []
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)

    def install(module, source, entry=None):
        modules.append(module)
        (folder / f"{module}.py").write_text(source)
        info = folder / f"{module}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[authcore]\n{entry or module} = {module}\n")
        importlib.invalidate_caches()

    yield install
    for module in modules:
        sys.modules.pop(module, None)


def listed(cli):
    return {plugin["name"]: plugin for plugin in cli("plugins", "list", "--json").json}


def test_plugin_is_not_imported_until_it_is_enabled(site, install, tmp_path):
    install("extra_step", PROVIDES.format(kind="preprocessor", name="same"))
    (tmp_path / "p.toml").write_text('modality = "ecg"\n[[steps]]\nuse = "same"')
    assert listed(site)["extra_step"]["enabled"] is False
    assert site("inspect", "a0.csv", "--profile", "p.toml").failed_with(2, "plugins enable")
    assert site("extra_step").failed_with(2, "plugins enable extra_step")
    site("--help"), site("doctor")
    assert "extra_step" not in sys.modules
    assert site("plugins", "enable", "extra-step").code == 0
    assert "# fmr = 0.001" in (tmp_path / "home/authcore.toml").read_text()
    assert listed(site)["extra_step"]["provides"][0]["summary"] == "Change nothing."
    assert site("inspect", "a0.csv", "--profile", "p.toml").code == 0
    assert site("plugins", "check", "extra_step").code == 0


@pytest.mark.parametrize(
    "source",
    [
        "import not_installed",
        "raise SystemExit(0)",
        "import authcore\n@authcore.hookimpl\ndef authcore_matchers(): 1 / 0",
        "import authcore\n@authcore.hookimpl\ndef authcore_misspelt(): return {}",
    ],
)
def test_broken_plugin_is_reported_and_the_rest_work(site, install, recording, tmp_path, source):
    install("broken", source)
    assert site("plugins", "enable", "broken").failed_with(5, "failed to load")
    (tmp_path / "home/authcore.toml").write_text('[plugins]\nallow = ["broken"]')
    assert listed(site)["broken"]["error"]
    assert site("verify", "a", recording("a", 1)).code == 0
    assert site("doctor").code == 5


@pytest.mark.parametrize("kind", ["preprocessor", "rejector"])
def test_two_plugins_with_one_name_are_an_error(site, install, recording, tmp_path, kind):
    install("usurper", PROVIDES.format(kind=kind, name="notch"))
    assert site("plugins", "enable", "usurper").failed_with(5, "both provide notch")
    (tmp_path / "home/authcore.toml").write_text('[plugins]\nallow = ["usurper"]')
    assert site("verify", "a", recording("a", 1)).failed_with(5, "both provide notch")


def test_package_cannot_take_a_built_in_plugins_place(site, install, recording):
    install("lookalike", "raise AssertionError('imported')", entry="ecg")
    assert site("verify", "a", recording("a", 1)).code == 0


def test_check_fails_a_plugin_that_breaks_the_contract(site, install):
    source = PROVIDES.format(kind="preprocessor", name="nan")
    install(
        "nans",
        source.replace(
            "return signal", "return signal.replace(samples=signal.samples * float('nan'))"
        ),
    )
    ran = site("plugins", "check", "nans")
    assert (ran.code, "FAILED" in ran.out) == (5, True)
