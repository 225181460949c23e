"""What each kind of operator, or token, may do."""

from typing import Literal, get_args

Role = Literal["admin", "enroller", "auditor", "verifier"]
Right = Literal["read", "people", "rules", "keys", "decide"]
ROLES: tuple[Role, ...] = get_args(Role)

RIGHTS: dict[Role, frozenset[Right]] = {
    "admin": frozenset(get_args(Right)),
    "enroller": frozenset({"people", "decide"}),  # An enrolment ends with a trial.
    "auditor": frozenset({"read"}),
    "verifier": frozenset({"decide"}),
}
