"""Recordings that are made at once."""

import numpy as np

from authcore import Signal
from harness.simulated import heartbeat, write_csv

__all__ = ["flat", "heartbeat", "write_csv"]


def flat():
    return Signal(np.zeros(5000), 250)
