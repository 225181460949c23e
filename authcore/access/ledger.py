"""The earlier name of `Station`, which `doctor` still imports."""

from authcore.access.subject import Station

Ledger = Station
