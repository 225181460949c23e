"""The built-in profiles, their calibrations and example files, installed as `authcore.config`."""
