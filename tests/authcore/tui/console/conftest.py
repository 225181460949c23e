import gc

import pytest

import authcore
from authcore.recognition.profile import load_profile
from authcore.recognition.recognizer import Recognizer
from support.console import console_at, operating


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NO_COLOR", raising=False)


@pytest.fixture(autouse=True)
def _quick_collections():
    """Widgets make much garbage, and each full collection would walk the whole suite's objects."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def console(local):
    """Opens the console on the `local` site."""
    return lambda size=(80, 24): operating(console_at(local.home, local.clock), size=size)


@pytest.fixture(scope="session")
def recordings(data):
    """Two recordings of one real person, and the least alike of a few other people's."""
    first, second = (data / f"ecgid/Person_10/rec_{number}.hea" for number in (1, 2))
    recognizer = Recognizer(load_profile("ecg"))

    def embedding(path):
        return recognizer.sample(authcore.read(path, modality="ecg")).embedding

    others, reference = sorted(data.glob("ecgid/Person_2*/rec_1.hea"))[:4], embedding(first)[None]
    other = min(others, key=lambda path: recognizer.compare(embedding(path), reference)[0])
    return {"first": first, "second": second, "other": other}


@pytest.fixture
def playing(local, recordings):
    """Makes the site's sensor replay one of `recordings`, or a file. It can change at any time."""

    def play(which, operator=None, speed=40):
        file = recordings.get(which, which)
        if operator:
            operator.app.session.source = f"replay:{file}"
        else:
            local.configure("sensor", use="replay", file=str(file), speed=speed)

    return play


@pytest.fixture
def ada(local, recordings):
    """Ada is enrolled, from the first real recording."""
    local.engine.enroll("Ada", local.engine.read(recordings["first"]))
