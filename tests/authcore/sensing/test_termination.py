import signal
import subprocess
import sys

import pytest

PROGRAM = """
import time
from authcore import Chunk
from authcore.recognition.profile import Step
from authcore.sensing.capture import Capture

class Strap:
    live, connect_s = True, 60

    def stream(self):
        try:
            while True:
                time.sleep(0.01)
                yield Chunk([], 130)
        finally:
            print("stopped", flush=True)

with Capture(Step("strap", "sensor", Strap())) as capture:
    print("started", flush=True)
    capture.until(60)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_live_sensor_is_let_go_before_a_signal_ends_the_program(number):
    with subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE) as program:
        assert program.stdout.readline() == b"started\n"
        program.send_signal(number)
        assert program.stdout.read() == b"stopped\n"
    assert program.returncode == -number
