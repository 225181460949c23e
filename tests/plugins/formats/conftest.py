import pytest

import authcore


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "formats":
            item.add_marker(pytest.mark.filterwarnings("error"))


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@pytest.fixture(scope="session")
def read(folder):
    """Write text or bytes to a file, and read it back as the ECG profile would."""

    def write_and_read(content, suffix=".csv", modality="ecg", **options):
        path = folder / f"recording{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return authcore.read(path, modality=modality, **options)

    return write_and_read
