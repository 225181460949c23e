"""The engine: enrol, verify and identify against one store, with one profile."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Self

from authcore.access.attempt import Request, source_warnings
from authcore.access.context import SiteContext
from authcore.access.enrolment import BY_OPERATOR, Enroller, Enrolment, check_mode, mode_of
from authcore.access.gallery import Gallery
from authcore.access.identification import Identification
from authcore.access.outputs import Outputs
from authcore.access.verification import Verification
from authcore.admin.people import PeopleAdmin
from authcore.decision import Decision
from authcore.errors import InputError
from authcore.reading import read_with
from authcore.recognition.looks import OnLook, Recording, Source
from authcore.recognition.profile import Profile, load_profile_with
from authcore.recognition.recognizer import Recognizer
from authcore.sensing.choice import choose_sensor
from authcore.signal import Signal
from authcore.site.person import normalize_badge, normalize_name, normalize_note
from authcore.site.settings import Site
from authcore.store import people

PathLike = str | os.PathLike[str]
OpenSource = Callable[[], AbstractContextManager[Source]]


class Engine:
    """Get one from `open` or `create`, in a `with` block. Threads may share it.

    Wherever no recording is given, the signal comes from `sensor`, which is named as `--sensor`
    names it, or else from the site file's sensor.
    """

    def __init__(self, context: SiteContext, profile: Profile) -> None:
        self._context = context
        self._profile = profile
        self._recognizer = Recognizer(self._profile)
        self._gallery = Gallery(context.store, self._recognizer)

    @classmethod
    def open(
        cls,
        home: PathLike | None = None,
        *,
        profile: PathLike | None = None,
        passphrase: str | None = None,
    ) -> Self:
        """The store in `home`, else in `AUTHCORE_HOME`, else in the platform's usual folders."""
        with contextlib.ExitStack() as on_failure:
            context = on_failure.enter_context(SiteContext.open(Site.load(home), passphrase))
            loaded = load_profile_with(context.registry, profile or context.site.profile)
            engine = cls(context, loaded)
            on_failure.pop_all()
        return engine

    @classmethod
    def create(cls, home: PathLike | None = None, *, passphrase: str | None = None) -> Self:
        """Make a store as `authcore init` does, and open it. Nothing is overwritten."""
        SiteContext.create(Site.load(home), passphrase).close()
        return cls.open(home, passphrase=passphrase)

    def close(self) -> None:
        """Let go of the store."""
        self._context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(
        self, path: PathLike, *, rate: float | None = None, channel: str | int | None = None
    ) -> Signal:
        """`authcore.read`, with this site's plugins and this profile's modality."""
        modality, registry = self._profile.modality, self._context.registry
        return read_with(registry, path, rate=rate, channel=channel, modality=modality)

    def enroll(
        self,
        person: str,
        *recordings: Signal,
        sensor: str | OpenSource | None = None,
        add: bool = False,
        replace: bool = False,
        seconds: float | None = None,
        consent: str = BY_OPERATOR,
    ) -> Enrolment:
        """Store one template for each recording, or raise `Retry` or `Refused` and store nothing.

        `add` keeps the person's earlier templates, and `replace` drops them. `consent` is recorded
        with the time: it says how the person agreed.
        """
        name, mode = normalize_name(person), mode_of(add, replace)
        _check(seconds, sensor, *recordings)
        if not (consent := normalize_note(consent, "The note of consent")):
            raise InputError("The note of consent is empty; say how the person agreed.")
        with self._context.store.transaction("read") as tx:
            check_mode(people.by_name(tx, name), self._profile.modality, mode)
        signals, warnings = list(recordings), []
        if not signals:
            with self._opener(None, sensor)() as source:
                signals = [source.until(seconds or self._profile.enrolment.seconds)]
                warnings = source_warnings(source)
        enroller = Enroller(self._context, self._recognizer, self._gallery)
        return enroller.enroll(name, signals, mode, consent, warnings, seconds=seconds)

    def verify(
        self,
        person: str,
        probe: Signal | None = None,
        *,
        sensor: str | OpenSource | None = None,
        badge: str | None = None,
        pin: str | None = None,
        seconds: float | None = None,
        on_look: OnLook | None = None,
    ) -> Decision:
        """Decide whether this is `person`. Only a failure, such as the store's, raises.

        `seconds` limits how much of the signal is compared. `on_look` is told of each look.
        """
        request = self._request(probe, sensor, badge, pin, seconds, on_look)
        attempt = Verification(self._context, self._recognizer, request, normalize_name(person))
        return self._acted_on(attempt.decide())

    def identify(
        self,
        probe: Signal | None = None,
        *,
        sensor: str | OpenSource | None = None,
        badge: str | None = None,
        pin: str | None = None,
        seconds: float | None = None,
        on_look: OnLook | None = None,
    ) -> Decision:
        """Decide who this is. A reject means nobody. The arguments are those of `verify`."""
        request = self._request(probe, sensor, badge, pin, seconds, on_look)
        attempt = Identification(self._context, self._recognizer, request, self._gallery)
        return self._acted_on(attempt.decide())

    def people(self) -> list[str]:
        """Everyone's name, in order."""
        return [entry.person.name for entry in PeopleAdmin(self._context).everyone()]

    def remove(self, person: str) -> None:
        """Delete a person, and destroy their key."""
        PeopleAdmin(self._context).remove(person)

    def _request(
        self,
        probe: Signal | None,
        sensor: str | OpenSource | None,
        badge: str | None,
        pin: str | None,
        seconds: float | None,
        on_look: OnLook | None,
    ) -> Request:
        _check(seconds, sensor, *([] if probe is None else [probe]))
        badge = None if badge is None else normalize_badge(badge)
        return Request(self._opener(probe, sensor), badge, pin, seconds, on_look)

    def _opener(self, probe: Signal | None, sensor: str | OpenSource | None) -> OpenSource:
        if probe is not None:
            return lambda: contextlib.nullcontext(Recording(probe))
        if callable(sensor):
            return sensor
        site, registry, modality = (
            self._context.site,
            self._context.registry,
            self._profile.modality,
        )
        return lambda: choose_sensor(site, registry, sensor, modality=modality).capture()

    def _acted_on(self, decision: Decision) -> Decision:
        context = self._context
        if context.site.policy.doors_open_for != "any":
            return decision
        failures: list[str] = []
        with contextlib.closing(
            Outputs(context.site, context.registry, lambda: context)
        ) as outputs:
            outputs.send(decision, failures.append)
        return dataclasses.replace(decision, warnings=(*decision.warnings, *failures))


def _check(seconds: float | None, sensor: object, *recordings: object) -> None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"{seconds} is not a length of time; pass a positive number of seconds.")
    if recordings and sensor is not None:
        raise InputError("There is both a recording and a sensor; give one of them.")
    if not all(isinstance(recording, Signal) for recording in recordings):
        raise InputError("A recording must be a Signal; get one from authcore.read(path).")
