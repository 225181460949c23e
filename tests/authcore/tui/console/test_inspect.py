import pytest
from textual import events

from authcore.tui.console.inspect_page import Scope


async def test_steps_zoom_and_pan(console, local, recordings, tmp_path):
    (tmp_path / "notes.edf").write_text("not a recording")
    async with console() as operator:
        await operator.press("f6", then="See what the engine sees")
        await operator.press("enter", then="notes.edf")
        await operator.submit("notes.edf", then="✗")
        last = local.profile.steps[-1].name
        await operator.submit(
            str(recordings["first"]), then=["✓ Usable", f"▸ {last}", "beats found"]
        )
        await operator.rests()
        scope = operator.app.screen.query_one(Scope)
        await operator.press("0", then="╵15 s")
        assert (scope.start, scope.seconds) == (0, 20)
        await operator.press("plus", "right", "home", then=["▸ input", "500 Hz"])
        assert (scope.start, scope.seconds) == (7.5, 10)
        await operator.press(*["right"] * 3)
        assert scope.start == 10

        await operator.pilot.mouse_down(scope, offset=(10, 5))
        await operator.pilot.hover(scope, offset=(10 + scope.size.width // 2, 5))
        await operator.pilot.mouse_up(scope, offset=(10 + scope.size.width // 2, 5))
        assert scope.start == pytest.approx(5, abs=0.2)
        scope.post_message(events.MouseScrollUp(scope, 0, 0, 0, 0, 0, False, False, False))
        await operator.until(lambda: scope.seconds < 10)
        await operator.press("end", then=["▸ (overlaid)", "their median"])
