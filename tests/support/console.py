"""An operator at the console, in this process, by Textual's pilot."""

import asyncio
import contextlib
import re
import time

from textual import events

from authcore.policy.settings import Site
from authcore.recognition.profile import load_profile
from authcore.tui.console.app import ConsoleApp
from authcore.tui.console.session import ConsoleOptions

PATIENCE_S = 90


def screen_text(app):
    """What the app's topmost screen shows."""
    return "\n".join(strip.text for strip in app.screen._compositor.render_strips())


class Operator:
    """Acts by keys and clicks, and knows only what is on the screen."""

    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    @property
    def screen(self):
        return screen_text(self.app)

    def key_of(self, label):
        """The key that a menu shows beside a choice. Devices that are plugged in shift them."""
        return re.search(rf"(\w)  {label}", self.screen)[1]

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            assert self.app.is_running
            assert time.monotonic() < deadline, self.screen
            await asyncio.sleep(0.02)
        await self.pilot.pause(0)

    async def sees(self, *texts):
        await self.until(lambda: not texts or all(map(self.screen.__contains__, texts)))

    async def press(self, *keys, then=()):
        """Pilot's own `press` waits for the processor to idle, which it does not under load."""
        for key in keys:
            self.app.post_message(events.Key(key, key if len(key) == 1 else None))
            await self.pilot.pause(0)
            await self.pilot.pause(0)
        await self.sees(*[then] if isinstance(then, str) else then)

    async def type(self, text):
        """Replace what the focused field holds."""
        field = self.app.focused
        field.clear()
        field.post_message(events.Paste(text))
        await self.until(lambda: field.value == text)

    async def submit(self, text, then=()):
        await self.type(text)
        await self.press("enter", then=then)

    async def click(self, selector, then=(), **how):
        await self.pilot.click(selector, **how)
        await self.press(then=then)

    async def push(self, label, then=()):
        """Click the button that says this."""
        (button,) = (each for each in self.app.screen.query("Button") if each.label == label)
        await self.click(button, then)

    async def rests(self):
        """Wait until the pages are back, and whatever was begun has ended."""
        await self.until(lambda: len(self.app.screen_stack) == 2 and not len(self.app.workers))

    async def is_told(self, text):
        await self.until(lambda: any(text in note.message for note in self.app._notifications))
        self.app.clear_notifications()
        await self.rests()


def console_at(home, clock=time.time, sensor=None, profile="ecg"):
    return ConsoleApp(ConsoleOptions(Site.load(home), load_profile(profile), sensor, clock=clock))


@contextlib.asynccontextmanager
async def operating(app, first="Who are you enrolling?", size=(80, 24)):
    async with app.run_test(size=size) as pilot:
        operator = Operator(pilot)
        await operator.sees(first)
        yield operator
