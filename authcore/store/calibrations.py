"""Stored calibrations. They are apart from the other kinds because their type loads NumPy."""

from __future__ import annotations

from authcore.recognition.calibration import Calibration
from authcore.store.site_records import SiteRecords

CALIBRATIONS = SiteRecords("calibration", Calibration)
"""What `calibrate` stored, by the profile's digest."""
