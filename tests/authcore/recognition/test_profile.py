import pytest

from authcore import InputError, load_profile
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.profile import builtin_profiles

NOTCH = 'modality = "ecg"\n[[steps]]\nuse = "notch"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_text(text, encoding)
        return load_profile(tmp_path / "p.toml")

    return load


@pytest.mark.parametrize("name", ["ecg", "eeg", "emg"])
def test_built_in_profile_ships_with_its_calibration(name):
    assert builtin_calibration(load_profile(name)) is not None


def test_copy_of_a_profile_keeps_its_calibration(load):
    copy = load(builtin_profiles()["ecg"].read_text("utf-8").replace("\n", "\r\n"), "utf-16")
    assert builtin_calibration(copy) is not None


def test_digest_follows_what_can_change_a_score(load):
    plain = load(NOTCH).digest
    assert load(f'notice = "x"\n{NOTCH}mains_hz = [50, 60]').digest == plain
    matcher = '[matcher]\nuse = "ecg_correlation"'
    edits = [
        f"{NOTCH}mains_hz = [50]",
        f"looks_s = [4]\n{NOTCH}",
        NOTCH + matcher,
        NOTCH + NOTCH[17:],
    ]
    assert len({plain, *(load(text).digest for text in edits)}) == 5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            f"{NOTCH}main_hz = [50]",
            r"step 1 \(notch\) has no option main_hz; did you mean mains_hz",
        ),
        (f'{NOTCH}width_hz = "wide"', "option width_hz: expected float"),
        (f"{NOTCH}width_hz = nan", "finite"),
        (f"{NOTCH}width_hz = -1", "width_hz"),
        (NOTCH.replace("notch", "noch"), "did you mean notch"),
        (NOTCH.replace("use", "uses"), "use ="),
        (NOTCH.replace("steps", "step"), "did you mean steps"),
        (f'{NOTCH}[matcher]\nuse = "notch"', "no matcher named notch"),
        (f"looks_s = [5, 3]\n{NOTCH}", "rising"),
        ("", "modality"),
        ('modality = "ECG"', 'lower case, such as "ecg"'),
        ("modality = ", "not valid TOML"),
        (f"{NOTCH}width_hz =\u00a02", "line 4, column 11.*no-break space"),
        ("modality = \u201cecg\u201d", "line 1, column 12.*curly quotation mark"),
    ],
)
def test_mistake_is_named_in_one_line(load, text, words):
    with pytest.raises(InputError, match=words) as error:
        load(text)
    assert "\n" not in str(error.value)


def test_unknown_name_suggests_a_built_in():
    with pytest.raises(InputError, match="did you mean ecg"):
        load_profile("ecgg")
