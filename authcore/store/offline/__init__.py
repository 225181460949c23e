"""A door's sealed copy of a PostgreSQL store, from which it decides. Start at `door_store.py`."""
