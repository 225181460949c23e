"""A strap is never touched and never let go: its signal is there before, during and after."""

from scipy.signal import resample_poly

from support.devices import sensor
from support.kiosks import GENUINE, eventually
from support.polar import Air


def test_the_wearer_of_a_strap_is_let_in_only_on_asking(doorway, monkeypatch):
    microvolts = resample_poly(1000 * doorway.read(GENUINE).samples[0], 13, 50)
    doorway.sensor, doorway.policy = sensor("polar", device="A1B2C3D4"), {}
    with Air(monkeypatch) as air:
        strap = air.add_strap(microvolts)
        with doorway.running():
            eventually(lambda: strap.streaming)
            assert doorway.attempts() == []
            assert doorway.visit("ada").kind == "granted"
        assert not strap.streaming
    assert doorway.opened_for == ["ada"]
