"""Enrolment and decisions: where recognition, the rules and the store meet."""
