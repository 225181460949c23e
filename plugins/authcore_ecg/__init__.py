"""Built-in ecg plugins."""
