"""From a sensor's chunks to a growing signal."""
