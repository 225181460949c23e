import pytest

from authcore import InputError
from authcore.registry import builtin_registry
from authcore.sensing.choice import choose_sensor
from authcore.site.settings import Site


@pytest.mark.parametrize(
    ("spec", "remedy"),
    [("serial", "serial:PORT"), ("/dev/ttyUSB0", "serial:/dev/ttyUSB0"), ("a.edf", "replay:a.edf")],
)
def test_half_a_sensor_name_is_answered_with_the_whole(tmp_path, spec, remedy):
    with pytest.raises(InputError, match=remedy):
        choose_sensor(Site.load(tmp_path), builtin_registry(), spec)
