import asyncio
import contextlib
import time

import pytest
from textual import events
from textual.keys import Keys

from authcore.policy.lockout import FAILURES_PER_LOCK
from authcore.policy.person import normalize_name
from authcore.tui.kiosk.app import KioskApp
from support.console import screen_text
from support.devices import sensor
from support.kiosks import ENROLLMENT, GENUINE, IMPOSTOR, PATIENCE_S

IDLE = "Present your badge"


class Person:
    """Someone at the screen. `Pilot.press` waits for an idle processor, so keys are posted."""

    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    @property
    def screen(self):
        return screen_text(self.app)

    def press(self, key):
        self.app.post_message(events.Key(key, None))

    def type(self, text):
        for character in text:
            self.app.post_message(events.Key("character", character))

    def enter(self, line):
        self.type(line)
        self.press("enter")

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition(screen := self.screen):
            assert time.monotonic() < deadline, screen
            await asyncio.sleep(0.01)
        return screen

    async def sees(self, *texts):
        return await self.until(lambda screen: all(text in screen for text in texts))

    async def leaves(self):
        self.press("escape")
        await self.sees(IDLE)


@contextlib.asynccontextmanager
async def at(doorway):
    with doorway.running() as kiosk:
        async with KioskApp(kiosk).run_test() as pilot:
            yield Person(pilot)


def has_trace(screen):
    return any("\u2800" < character <= "\u28ff" for character in screen)


async def test_genuine_person_is_let_in_and_the_screen_returns_to_idle(doorway):
    doorway.bench.configure("site", contact="reception", door="lab")
    async with at(doorway) as ada:
        await ada.sees(IDLE, "lab")
        await ada.pilot.press("a", "d", "x", "backspace", "a", "enter")
        await ada.sees("Access granted, ada", "Please go in", "Ask reception")
        doorway.now += 10
        assert "ada" not in await ada.sees(IDLE)
    assert doorway.opened_for == ["ada"]


async def test_wrong_person_and_unknown_id_see_the_same_screen(doorway):
    doorway.hands.play(IMPOSTOR)
    screens = set()
    async with at(doorway) as impostor:
        for claimed in ("ada", "nobody"):
            impostor.enter(claimed)
            await impostor.sees("Not recognised")
            await impostor.pilot.pause()
            screens.add(impostor.screen)
            await impostor.leaves()
    [screen] = screens
    assert not any(map(str.isdigit, screen))


async def test_touch_starts_the_trace_which_survives_resizes_and_goes_with_escape(doorway):
    doorway.hands.play(GENUINE, speed=0.1, touching=(10, 20))
    async with at(doorway) as person:
        person.enter("nobody")
        assert not has_trace(await person.sees("Touch the sensor"))
        await person.leaves()
        doorway.hands.play(GENUINE, speed=1)
        person.enter("nobody")
        await person.until(has_trace)
        for size in ((1, 1), (20, 5), (200, 60), (80, 24)):
            await person.pilot.resize_terminal(*size)
        await person.until(lambda screen: has_trace(screen) and "Measuring" in screen)
        await person.leaves()
        assert not has_trace(person.screen)


@pytest.mark.parametrize(
    ("recording", "touching", "words"),
    [
        (GENUINE, (0, 0), "No touch was felt"),
        (IMPOSTOR, (0, 2), "You let go too soon"),
        (ENROLLMENT, (0, 20), "That signal was used before"),
    ],
)
async def test_attempt_to_repeat_says_why(doorway, recording, touching, words):
    doorway.hands.play(recording, touching=touching)
    async with at(doorway) as ada:
        ada.enter("ada")
        await ada.sees(words, "again", "Need help?")
    assert doorway.opened_for == []


async def test_movement_is_a_retry_and_no_failure(doorway):
    doorway.sensor = sensor("simulated", name="ada", contact="moving", seed=0, speed=200)
    async with at(doorway) as ada:
        ada.enter("ada")
        await ada.sees("No clear reading")
    assert doorway.failures() == 0


async def test_badge_and_pin_are_asked_for_and_never_shown(doorway):
    doorway.policy["factors"] = ("badge", "pin")
    doorway.bench.roster.set("ada", badge="412233", pin="8642")
    async with at(doorway) as ada:
        ada.type("412233")
        assert "4" not in await ada.sees("••••••_")
        ada.press("enter")
        await ada.sees("Type your PIN")
        ada.type("8642")
        assert "8" not in await ada.sees("••••_")
        ada.press("enter")
        await ada.sees("Access granted, ada")


async def test_exempt_person_gets_in_and_wrong_pins_lock_them_out(doorway):
    doorway.bench.roster.set("ada", badge="412233", pin="8642", exempt_until="2031-03-04")
    tries = [("8642", "granted"), *FAILURES_PER_LOCK * [("0000", "Not recognised")]]
    async with at(doorway) as ada:
        for pin, words in [*tries, ("8642", "Try again in 30 seconds")]:
            ada.enter("412233")
            await ada.sees("Type your PIN")
            ada.enter(pin)
            await ada.sees(words)
    assert (doorway.hands.opened, doorway.opened_for) == (0, ["ada"])


async def test_failed_output_is_shown_to_that_person_and_the_next(doorway):
    doorway.outputs = [{"use": "command", "argv": ["false"]}]
    async with at(doorway) as ada:
        ada.enter("ada")
        await ada.sees("Recognised, but the door may not open")
        doorway.now += 10
        await ada.sees(IDLE, "An output is failing")


@pytest.mark.parametrize("name", ["[/bold]", "Jose\u0301 김민수"])
async def test_any_name_enrolls_by_code_and_is_shown_as_text(doorway, name):
    shown = normalize_name(name)
    doorway.hands.play(ENROLLMENT)
    async with at(doorway) as newcomer:
        newcomer.enter(doorway.invite(shown))
        await newcomer.sees(f"Enrol as {shown}?", "health data")
        newcomer.enter("1")
        await newcomer.sees("Choose a PIN")
        newcomer.enter("0")
        await newcomer.sees(f"You are enrolled, {shown}")
        doorway.hands.play(GENUINE)
        newcomer.type(name)
        await newcomer.sees(IDLE, f"{name}_")
        newcomer.press("enter")
        await newcomer.sees(f"Access granted, {shown}")


async def test_control_characters_in_an_id_or_a_setting_are_spelt_out(doorway):
    doorway.bench.configure("site", contact="[red]x\x1b[2J")
    async with at(doorway) as person:
        person.type("a\x9bJ\u202e")
        person.press("enter")
        screen = await person.sees("Not recognised", r"[red]x\x1b[2J")
        person.type("\u202e")
        screen += await person.sees(r"\u202e_")
    assert not {"\x1b", "\x9b", "\u202e"} & set(screen)


async def test_no_key_or_click_leaves_the_kiosk(doorway):
    async with at(doorway) as person:
        for key in Keys:
            person.press(key.value)
        await person.pilot.click(offset=(0, 0))
        person.enter("ada")
        await person.sees("Access granted")
        assert (len(person.app.screen_stack), person.app.return_code) == (1, None)
        assert not person.app.query("HelpPanel, Toast")


async def test_crash_prints_no_variables_and_no_message(doorway, monkeypatch, capsys):
    def crash():
        root_key = "".join(["hush", "hush"])
        raise ValueError(root_key)

    with doorway.running() as kiosk:
        app = KioskApp(kiosk)
        monkeypatch.setattr(kiosk, "view", crash)
        await app.run_async(headless=True)
    printed = "".join(capsys.readouterr())
    assert (app.return_code, "ValueError" in printed, "hushhush" in printed) == (5, True, False)
