"""An unattended door, without its screen."""
