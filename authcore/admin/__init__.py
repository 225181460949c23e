"""The operator's work on people, keys, backups and the audit."""
