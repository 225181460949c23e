"""The encrypted store: people, their templates and the audit log, on SQLite or PostgreSQL."""
