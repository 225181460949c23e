"""The site's policy in the store, which every door applies beside its own file's."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from authcore.access.context import SiteContext
from authcore.errors import InputError
from authcore.options import build, suggest
from authcore.policy.policy import SETTINGS, Policy, PolicySettings, shown
from authcore.store.kinds import SITE_RULES


class PolicyAdmin:
    """A change is audited, and applies at every door's next attempt."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def in_force(self) -> Policy:
        """What this device applies: of the store's setting and its own file's, the stricter."""
        with self._context.door_store.transaction("read") as tx:
            return self._context.policy(tx)

    def show(self) -> dict[str, dict[str, Any]]:
        """The settings `in_force`, and those that the `store` and the `site_file` give."""
        self._context.require("read", "people")
        own = self._context.site.own_policy
        with self._context.store.transaction("read") as tx:
            rules = self._context.rules(tx)
        policy = rules.in_force(own)
        in_force = {name: getattr(policy, name) for name in SETTINGS}
        return {"in_force": in_force, "store": rules.policy, "site_file": own}

    def set(self, *, unset: Iterable[str] = (), **settings: Any) -> Policy:
        """Store `[policy]` settings, and drop those named in `unset`. Gives what is in force."""
        self._context.require("rules")
        checked, unset = build(PolicySettings, settings, "The policy"), list(unset)
        for name in unset:
            if name not in SETTINGS:
                raise InputError(f"The policy has no setting {name}; {suggest(name, SETTINGS)}")
        if not (settings or unset):
            raise InputError("There is nothing to change; pass at least one setting.")
        context = self._context
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            given = {**rules.policy, **{name: getattr(checked, name) for name in settings}}
            stored = {k: v for k, v in given.items() if k not in unset and v is not None}
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, policy=stored))
            changes = {k: (rules.policy.get(k), stored.get(k)) for k in (*settings, *unset)}
            context.log(tx, "policy", "in the store", changes=changes)
            return context.policy(tx)

    def set_on_device(self, name: str, value: Any) -> None:
        """Change one setting in this device's site file. A running kiosk must be restarted."""
        self._context.require("rules")
        context, before = self._context, self._context.site.own_policy.get(name)
        build(PolicySettings, {name: value}, "The policy")
        context.site = context.site.edit("policy", name, value)
        reason = f"site file: {name} from {shown(before)} to {shown(value)}"
        with context.door_store.transaction("write") as tx:
            context.log(tx, "policy", reason, changes={name: (before, value)})
