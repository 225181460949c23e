"""Built-in artifacts plugins."""
