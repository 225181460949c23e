"""What `doctor` says of the kiosks, and of the policy that each door applies."""

from __future__ import annotations

import collections
from collections.abc import Iterator, Mapping
from typing import Any

from authcore.access.kiosk_status import DEVICE_BYTES, SILENT_S
from authcore.admin.findings import Finding, age
from authcore.policy.groups import Lockdown
from authcore.policy.policy import Policy, SiteRules, ignored_warning
from authcore.policy.schedule import CLOCK_SLACK_S
from authcore.policy.settings import Site
from authcore.store.kinds import KioskStatus


def kiosk_findings(statuses: Mapping[bytes, KioskStatus], now: float) -> Iterator[Finding]:
    """Each kiosk's state, and those that are copies of one disk."""
    doors = collections.defaultdict(list)
    for id, status in sorted(statuses.items(), key=lambda item: item[1].door):
        doors[id[:DEVICE_BYTES]].append(status.door)
        problem = status.problem
        if now - status.time > SILENT_S:
            problem = f"silent for {age(now - status.time)}; check it"
        elif status.time - now > CLOCK_SLACK_S:
            problem = f"its clock is {age(status.time - now)} ahead of this one; correct that"
        yield Finding(
            "kiosk", "problem" if problem else "ok", f"{status.door}: {problem or 'running'}"
        )
    for twins in (names for names in doors.values() if len(names) > 1):
        detail = (
            f"{' and '.join(twins)} are one device, as after cloning a disk; on all but one, "
            "delete the file chain-*.head and restart the kiosk"
        )
        yield Finding("kiosk", "problem", detail)


def lockdown_findings(rules: SiteRules) -> Iterator[Finding]:
    """A lockdown, so that none is forgotten."""
    if rules.lockdown != Lockdown():
        yield Finding("doors", "note", f"locked down: {rules.lockdown}; `doors lift` ends that")


def policy_findings(
    site: Site, rules: SiteRules, statuses: Mapping[bytes, KioskStatus]
) -> Iterator[Finding]:
    """Doors that differ from the store or from each other, and what this one's policy means."""
    files = {status.door: status.policy or {} for status in statuses.values()}
    files[site.door.door] = site.own_policy
    for door, own in files.items():
        if ignored := rules.ignored(own):
            yield Finding("policy", "problem", ignored_warning(f"{door}'s site file", ignored))
    yield from _advice(rules.in_force(site.own_policy), {**rules.policy, **site.own_policy})


def _advice(policy: Policy, given: Mapping[str, Any]) -> Iterator[Finding]:
    if not policy.learn and "learn" not in given:
        detail = (
            "learning is off; once people have consented to it, `authcore policy set --learn` "
            "lets the doors follow how their heartbeats change"
        )
        yield Finding("policy", "note", detail)
    if policy.step_up_fmr:
        detail = (
            "there is a second chance (step_up_fmr): someone who has both a person's badge and "
            f"their PIN gets in on {policy.step_up_fmr * 100:g}% of tries"
        )
        yield Finding("policy", "note", detail)
