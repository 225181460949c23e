"""From a signal to a score and a threshold. Nothing here knows of a store."""
