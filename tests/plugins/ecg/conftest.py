import pytest

import authcore
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.recognizer import Recognizer


@pytest.fixture(scope="session")
def recognizer():
    return Recognizer(authcore.load_profile("ecg"))


@pytest.fixture(scope="session")
def calibration(recognizer):
    return builtin_calibration(recognizer.profile)


@pytest.fixture(scope="session")
def ecgid(data):
    def read(person, record):
        return authcore.read(data / f"ecgid/Person_{person:02}/rec_{record}.hea", channel=0)

    return read
