"""Who someone says they are, and what the store knows of that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from authcore.access.gallery import NOBODY, PersonReference, ReferenceMatrix
from authcore.access.learned import LearnedDays
from authcore.errors import InputError
from authcore.policy.lockout import LockoutState
from authcore.policy.person import normalize_badge, normalize_name
from authcore.policy.policy import Policy, SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment
from authcore.recognition.scorer import Scorer
from authcore.store.people import Account

Counter = bytes | None
"""Where failures are counted: in the site record of that id or, with None, with the person."""


@dataclass(frozen=True)
class Claim:
    """A name, a badge or both. With neither, it is a search among everyone.

    `typed` stands in for both where one line may be either, as at a kiosk. A `discreet` attempt
    gives nothing away: an unknown ID, a missing template and a wrong PIN are measured and locked
    out as a wrong person is, and why someone may not pass is held back until they have matched.
    A `login` has a lockout count of its own.
    """

    name: str | None = None
    badge: str | None = field(default=None, repr=False)
    pin: str | None = field(default=None, repr=False)
    typed: str | None = field(default=None, repr=False)
    discreet: bool = False
    login: bool = False

    def __post_init__(self) -> None:
        for part, normalize in (("name", normalize_name), ("badge", normalize_badge)):
            if (given := getattr(self, part)) is not None:
                object.__setattr__(self, part, normalize(given))

    @property
    def is_search(self) -> bool:
        """Whether it says nothing of who this is."""
        return self.name is None and self.badge is None and self.typed is None


@dataclass(frozen=True)
class Conditions:
    """The site's rules and time, as one transaction found them. `shut` refuses everyone."""

    rules: SiteRules
    policy: Policy
    moment: Moment
    shut: Refusal | None = None


@dataclass
class ClaimRecord:
    """What the store had on a claim when the attempt began.

    Probes are compared with `candidates`: the person, everyone, or a decoy. `lacking` says why
    the claim has no reference of its own. `badge` is the one that was presented, and
    `lost_by` is whoever had lost it.
    """

    conditions: Conditions
    scorer: Scorer
    account: Account | None
    badge: str | None
    failures_at: Counter = None
    retries_at: Counter = None
    lockouts: dict[Counter, LockoutState] = field(default_factory=dict)
    candidates: ReferenceMatrix = NOBODY
    enrolled: PersonReference | None = None
    learned: LearnedDays | None = None
    lacking: Refusal | None = None
    lost_by: Account | None = None
    prior: dict[str, object] | None = None


def normalized(normalize: Callable[[str], str], typed: str) -> str | None:
    """`typed` as a name or a badge, if it can be one."""
    try:
        return normalize(typed)
    except InputError:
        return None
