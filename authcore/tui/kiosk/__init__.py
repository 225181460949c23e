"""The unattended screen at a door, and the controller behind it."""
