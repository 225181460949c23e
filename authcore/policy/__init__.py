"""A site's settings, and its rules on who may pass. Nothing here knows of a store."""
