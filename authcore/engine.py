"""All that a program may do with a site. Front ends import this, and nothing beneath it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import os
import pkgutil
import time
from collections.abc import Sequence
from datetime import tzinfo
from operator import attrgetter
from typing import TYPE_CHECKING, Generic, Self, TypeVar, cast, get_args

from authcore.access import enroll
from authcore.access.authenticate import OpenSource, Prompts, authenticate, identify
from authcore.access.context import Actor, Clock, SiteContext, Via
from authcore.access.enroll import CODE_LIFETIME_S, Enrollee, Enrollment, mode_of
from authcore.access.kiosks import KioskLink
from authcore.access.outputs import Alerts, Outputs
from authcore.access.references import Gallery
from authcore.access.scoring import SiteScoring
from authcore.access.subject import Claim, Conditions, Station, known_badge
from authcore.decision import Decision
from authcore.errors import InputError, Refused
from authcore.policy.person import BY_OPERATOR, PinHash, normalize_name, normalize_note
from authcore.policy.policy import ROLES, Factor, Place, Role
from authcore.policy.settings import Site
from authcore.reading import read_with
from authcore.recognition.looks import OnLook, Recording, Source, warnings_of
from authcore.recognition.profile import Profile, load_profile_with
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.sensing.choice import ChosenSensor, choose_sensor
from authcore.signal import Signal
from authcore.store import people
from authcore.store.kinds import Invitation, Mode
from authcore.store.store import Passphrase

if TYPE_CHECKING:
    from authcore.admin.accounts import LoginAdmin, OperatorAdmin, TokenAdmin
    from authcore.admin.audit import AuditLog
    from authcore.admin.doctor import Doctor
    from authcore.admin.doors import DeviceAdmin, DoorAdmin
    from authcore.admin.importing import StaffAdmin
    from authcore.admin.people import InvitationAdmin, PeopleAdmin
    from authcore.admin.recalibration import CalibrationAdmin
    from authcore.admin.rules import GroupAdmin, HolidayAdmin, PolicyAdmin
    from authcore.admin.store import KeyAdmin, StoreAdmin

__all__ = ["Claim", "Engine", "Enrollment", "Invitation", "Mode", "OpenSource", "Prompts"]

PathLike = str | os.PathLike[str]
T = TypeVar("T")


class _Area(Generic[T]):
    """An area of the operator's work. It is imported on first use, so `verify` starts sooner."""

    def __init__(self, name: str, *needs: str) -> None:
        """The class at `name` takes the context, and then the engine's attributes in `needs`."""
        self._name, self._needs = f"authcore.admin.{name}", ("_context", *needs)

    def __get__(self, engine: Engine | None, _: type) -> T:
        area = pkgutil.resolve_name(self._name)
        if engine is None:
            return cast(T, area)
        return cast(T, area(*(attrgetter(need)(engine) for need in self._needs)))


class Engine:
    """Get one from `open` or `create`, in a `with` block. Threads may share it.

    Wherever no recording is given, the signal comes from `sensor`, which is named as `--sensor`
    names it, or else from the site file's sensor.
    """

    roster: _Area[PeopleAdmin] = _Area("people:PeopleAdmin")
    staff: _Area[StaffAdmin] = _Area("importing:StaffAdmin")
    groups: _Area[GroupAdmin] = _Area("rules:GroupAdmin")
    holidays: _Area[HolidayAdmin] = _Area("rules:HolidayAdmin")
    device: _Area[DeviceAdmin] = _Area("doors:DeviceAdmin")
    policy: _Area[PolicyAdmin] = _Area("rules:PolicyAdmin")
    audit: _Area[AuditLog] = _Area("audit:AuditLog")
    tokens: _Area[TokenAdmin] = _Area("accounts:TokenAdmin")
    logins: _Area[LoginAdmin] = _Area("accounts:LoginAdmin")
    keys: _Area[KeyAdmin] = _Area("store:KeyAdmin")
    operators: _Area[OperatorAdmin] = _Area("accounts:OperatorAdmin")
    store: _Area[StoreAdmin] = _Area("store:StoreAdmin")
    doors: _Area[DoorAdmin] = _Area("doors:DoorAdmin", "alerts")
    invitations: _Area[InvitationAdmin] = _Area("people:InvitationAdmin", "profile.template_key")
    calibration: _Area[CalibrationAdmin] = _Area(
        "recalibration:CalibrationAdmin", "_station.recognizer", "_station.scoring"
    )

    def __init__(self, context: SiteContext, profile: Profile | PathLike | None = None) -> None:
        self._context, self._wanted = context, profile
        self._origin: Engine | None = None  # Whose profile and caches this one shares.
        self.actor = context.actor  # Whoever has signed in.
        self.registry = context.registry  # The plugins that the site file allows.
        self.now = context.clock
        self.require = context.require
        self.alerts = Alerts(context)
        self.outputs = Outputs(context)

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
            engine = cls.at(Site.load(home), profile, passphrase=passphrase)
            on_failure.enter_context(engine).connect()._station  # noqa: B018
            on_failure.pop_all()
        return engine

    @classmethod
    def create(cls, home: PathLike | None = None, *, passphrase: str | None = None) -> Self:
        """Make a store as `authcore init` does, and open it. Nothing is overwritten."""
        SiteContext.create(Site.load(home), passphrase).close()
        return cls.open(home, passphrase=passphrase)

    @classmethod
    def at(
        cls,
        site: Site,
        profile: Profile | PathLike | None = None,
        *,
        passphrase: Passphrase = None,
        via: Via = "api",
        clock: Clock = time.time,
    ) -> Self:
        """For a front end, named by `via`. The store and the profile are opened when needed."""
        return cls(SiteContext.unopened(site, passphrase, clock, via), profile)

    def sign_in(self, operator: str, secret: str) -> Engine:
        """This engine as that operator sees it: bound by their role, and named in the audit."""
        return self._seen_by(self.operators.authenticate(operator, secret), self._context.via)

    def acting_as(self, name: str, role: Role, *, via: Via | None = None) -> Engine:
        """The same for someone whom a front end has identified itself, such as a token's holder."""
        if role not in ROLES:
            raise InputError(f"There is no role {role}; choose from {', '.join(ROLES)}.")
        return self._seen_by(Actor(name, role), via or self._context.via)

    def _seen_by(self, actor: Actor, via: Via) -> Engine:
        engine = Engine(dataclasses.replace(self._context, actor=actor, via=via), self._wanted)
        engine._origin, engine.alerts = self._origin or self, self.alerts
        return engine

    def connect(self) -> Self:
        """Open the store now, or raise why it cannot be opened."""
        self._context.door_store  # noqa: B018
        return self

    def close(self) -> None:
        """Let go of the store, once each output and alert has had its try."""
        self.outputs.close()
        self.alerts.close()
        self._context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def zone(self) -> tzinfo | None:
        """The time zone of this door's hours, dates and reports. None is the machine's."""
        return self._context.zone

    @property
    def site(self) -> Site:
        return self._context.site

    @functools.cached_property
    def profile(self) -> Profile:
        """The steps and matcher that decide."""
        if self._origin:
            return self._origin.profile
        if isinstance(self._wanted, Profile):
            return self._wanted
        return load_profile_with(self.registry, self._wanted or self.site.profile)

    @functools.cached_property
    def _station(self) -> Station:
        context, outputs = self._context, self.outputs
        if self._origin:
            return dataclasses.replace(self._origin._station, context=context, outputs=outputs)
        recognizer = Recognizer(self.profile)
        gallery, scoring = Gallery(context, recognizer), SiteScoring(context, recognizer)
        return Station(context, recognizer, gallery, scoring, self.alerts, outputs)

    def read(
        self, path: PathLike, *, rate: float | None = None, channel: str | int | None = None
    ) -> Signal:
        """`authcore.read`, with this site's plugins and this profile's modality."""
        modality, channels = self.profile.modality, self.profile.channels
        return read_with(
            self.registry, path, rate=rate, channel=channel, modality=modality, channels=channels
        )

    def sensor(
        self, spec: str | None = None, *, rate: float | None = None, channel: str | None = None
    ) -> ChosenSensor:
        """The sensor that `spec` names as `--sensor` does, or else the site file's."""
        site, registry = self.site, self.registry
        modality, channels = self.profile.modality, self.profile.channels
        return choose_sensor(
            site, registry, spec, rate=rate, channel=channel, modality=modality, channels=channels
        )

    def scorer(self) -> Scorer:
        """The scores and thresholds in force. A profile without a calibration raises."""
        with self._context.door_store.transaction("read") as tx:
            return self._station.scoring.scorer(tx)

    def enroll(
        self,
        person: str,
        *recordings: Signal,
        sensor: str | OpenSource | None = None,
        add: bool = False,
        replace: bool = False,
        seconds: float | None = None,
        consent: str = BY_OPERATOR,
        override: bool = False,
        pin: str | None = None,
    ) -> Enrollment:
        """Store one template for each recording or, with none, for one from the sensor.

        Args:
            add: Keep the person's earlier templates.
            replace: Drop them.
            seconds: Use only this much of each recording.
            consent: How the person agreed. It is recorded with the time.
            override: Add a day even if it is unlike the earlier ones. The audit says so.
            pin: A PIN that the person has chosen, to be stored with the templates.

        Raises:
            Retry: A signal is unusable, or not all of one person. Nothing is stored.
            Refused: They are enrolled already, or the caller may not change them.
        """
        self.require("people")
        name, mode = normalize_name(person), mode_of(add, replace)
        _check_input(seconds, sensor, recordings)
        if override and not add:
            raise InputError("--override is for adding a day; pass --add with it.")
        consent = normalize_note(consent, "The note of consent")
        if not consent:
            raise InputError("The note of consent is empty; say how the person agreed.")
        enrollee = Enrollee(name, mode, consent, _hashed(pin), override=override)
        enroll.check(self._station, enrollee)
        warnings = [warning for signal in recordings for warning in signal.warnings]
        if not recordings:
            with self._signal(None, sensor) as source:
                recordings = (source.until(seconds or self.profile.enrolment.seconds),)
                warnings = warnings_of(source)
        done = enroll.enroll(self._station, enrollee, recordings, seconds)
        return dataclasses.replace(done, warnings=(*warnings, *done.warnings))

    def invite(
        self,
        person: str,
        *,
        add: bool = False,
        replace: bool = False,
        valid_s: int = CODE_LIFETIME_S,
    ) -> tuple[str, int]:
        """A code with which they enrol at a kiosk, and for how many seconds it works."""
        (issued,) = self.invitations.for_name(person, valid_s, add=add, replace=replace)
        return issued.code, valid_s

    def invitation(self, code: str) -> Invitation | None:
        """What `code` allows now, with this profile, if it is an enrolment code."""
        with self._context.door_store.transaction("read") as tx:
            found = enroll.find_code(tx, code, self._context.moment(tx))
        return found if found and found.modality == self.profile.template_key else None

    def factors_of(self, invited: Invitation) -> set[Factor]:
        """Which of a badge and a PIN an invited person has already."""
        with self._context.door_store.transaction("read") as tx:
            account = people.by_name(tx, invited.name)
        held = {"badge": account.person.badge, "pin": account.person.pin} if account else {}
        return {factor for factor in get_args(Factor) if held.get(factor)}

    def enroll_invited(
        self, code: str, recordings: Sequence[Signal], consent: str, pin: str | None = None
    ) -> Enrollment:
        """Enrol whoever `code` was made for, as `enroll` does. Only success uses the code up."""
        found = self.invitation(code)
        if found is None:
            raise Refused(enroll.SPENT_CODE)
        if not recordings:
            raise InputError("There is no recording to enrol from; give at least one.")
        enrollee = Enrollee(found.name, found.mode, consent, _hashed(pin), code)
        return enroll.enroll(self._station, enrollee, recordings)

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
        """Decide whether `probe` or, without one, the signal from the sensor is `person`'s.

        Args:
            badge: The badge that was presented.
            pin: The PIN that was typed. With `step_up_fmr` set, it makes up for a near miss.
            seconds: Compare only this much of the signal.
            on_look: Called after each look.

        Raises:
            AuthcoreError: Bad input, or the store, the sensor or a plugin failed. A retry and a
                refusal are decisions, not errors.
        """
        claim = Claim(normalize_name(person), badge, pin)  # None would make it a search.
        return self.decide(claim, probe, sensor=sensor, seconds=seconds, on_look=on_look)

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
        """As `verify`, but among everyone or, with a `badge`, for its holder alone."""
        claim = Claim(None, badge, pin)
        return self.decide(claim, probe, sensor=sensor, seconds=seconds, on_look=on_look)

    def decide(
        self,
        claim: Claim,
        probe: Signal | None = None,
        *,
        sensor: str | OpenSource | None = None,
        seconds: float | None = None,
        on_look: OnLook | None = None,
        place: Place | None = "any",
    ) -> Decision:
        """An `attempt` that asks nobody anything. An output's failure becomes a warning."""
        _check_input(seconds, sensor, [] if probe is None else [probe])
        failures: list[str] = []
        prompts = Prompts(
            touch=lambda: self._signal(probe, sensor),
            on_look=on_look or Prompts.on_look,
            on_output_failure=failures.append,
            seconds=seconds,
        )
        decision = self.attempt(claim, prompts, place)
        return dataclasses.replace(decision, warnings=(*decision.warnings, *failures))

    def attempt(self, claim: Claim, prompts: Prompts, place: Place | None = None) -> Decision:
        """Decide and audit with a front end's `prompts`. The policy says if `place` opens doors."""
        self.require("decide")
        self.alerts.resume()
        station, run = self._station, identify if claim.is_search else authenticate
        decision = run(station, claim, prompts, place)
        if station.scoring.unsaved:
            station.scoring.renew()
        return decision

    def conditions(self, place: Place) -> Conditions:
        """The policy and the time that an attempt at `place` would meet now."""
        with self._context.door_store.transaction("read") as tx:
            return Conditions.read(self._context, tx, place)

    def knows_badge(self, typed: str) -> bool:
        """Whether this is anyone's badge, or a lost one. A kiosk tells a swipe from a PIN by it."""
        with self._context.door_store.transaction("read") as tx:
            return known_badge(tx, typed)

    def kiosk_link(self) -> KioskLink:
        """What a running kiosk reports through, and takes releases from."""
        return KioskLink(self._context, self.alerts)

    def people(self) -> list[str]:
        """Everyone's name, in order."""
        return [entry.person.name for entry in self.roster.everyone()]

    def remove(self, person: str) -> None:
        """Short for `roster.remove`."""
        self.roster.remove(person)

    @property
    def doctor(self) -> Doctor:
        from authcore.admin.doctor import Doctor

        return Doctor(self._context, self.profile, lambda: self._station, self.alerts)

    def _signal(
        self, probe: Signal | None, sensor: str | OpenSource | None
    ) -> contextlib.AbstractContextManager[Source]:
        if probe is not None:
            return contextlib.nullcontext(Recording(probe))
        return sensor() if callable(sensor) else self.sensor(sensor).capture()


def _hashed(pin: str | None) -> PinHash | None:
    return None if pin is None else PinHash.of(pin)


def _check_input(seconds: float | None, sensor: object, recordings: Sequence[object]) -> None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"{seconds} is not a length of time; pass a positive number of seconds.")
    if recordings and sensor is not None:
        raise InputError("There is both a recording and a sensor; give one of them.")
    if not all(isinstance(recording, Signal) for recording in recordings):
        raise InputError("A recording must be a Signal; get one from authcore.read(path).")
