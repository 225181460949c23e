"""Built-in spectral plugins."""
