"""Built-in doors plugins."""
