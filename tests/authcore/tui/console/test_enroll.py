import re

from support.simulated import flat, write_csv


async def start_recording(operator, name, then):
    await operator.submit(name, then="agree?")
    await operator.press("enter", then=then)


async def test_enrollment_ends_on_the_beats_and_a_trial(console, playing, local):
    playing("first", speed=20)
    async with console() as operator:
        await start_recording(operator, "Ada", then="Badge and PIN for Ada")
        await operator.submit("1815")
        await operator.submit("2468")
        await operator.submit("2468")
        await operator.sees("Ada is enrolled", "normalized beats, overlaid")
        assert re.search("[\u2801-\u28ff]", operator.screen)
        playing("second", operator)
        await operator.press("enter", then=["Accepted: Ada", "reached the threshold"])
        await operator.press("enter", then=["Test passed", "✓ Test"])
        await operator.press("enter", then="Who are you enrolling?")
    assert local.roster.get("Ada").person.consent.time == local.time
    assert [entry["action"] for entry in local.entries(person="Ada")] == [
        "enroll",
        "set",
        "verify",
    ]
    person = local.roster.get("Ada").person
    assert person.badge == "1815"
    assert person.pin.matches("2468")


async def test_cancelling_stores_nothing(console, playing, local):
    playing("first", speed=0.1)
    async with console() as operator:
        await start_recording(operator, "Ada", then="Enrolling Ada")
        await operator.press("escape")
        await operator.is_told("Nothing was stored")
    assert local.engine.people() == []
    assert [entry["action"] for entry in local.entries()] == ["init"]


async def test_quitting_during_a_recording_stores_nothing(console, playing, local):
    playing("first", speed=0.1)
    async with console() as operator:
        await start_recording(operator, "Ada", then="Enrolling Ada")
    assert local.engine.people() == []


async def test_bad_signal_and_missing_sensor_say_why_and_can_be_tried_again(
    console, playing, local, tmp_path
):
    playing(write_csv(tmp_path / "flat.csv", flat()))
    async with console() as operator:
        await start_recording(operator, "Ada", then="↻ Not enrolled; nothing was stored")
        playing(tmp_path / "gone.csv", operator)
        await operator.press("enter", then=["! Not enrolled", "exist"])
        assert local.engine.people() == []
        playing("first", operator)
        await operator.press("enter", then="Badge and PIN for Ada")


async def test_known_name_can_add_a_day_or_replace(console, playing, local, ada):
    playing("second", speed=1000)
    local.roster.set("Ada", badge="1815", pin="2468")
    async with console() as operator:
        for key, templates in (("1", "2 templates"), ("2", "1 template.")):
            await operator.submit("Ada", then="Ada is already enrolled")
            await operator.press(key, then="Does Ada agree?")
            await operator.press("enter", then=templates)
            await operator.press("escape")
            await operator.rests()


async def test_name_is_checked_and_a_code_for_the_kiosk_works(console, local):
    async with console() as operator:
        await operator.press("enter", then="The name is empty")
        await operator.submit("x" * 129, then="129 characters")
        await operator.type("Bo")
        await operator.click("#invite", then="Code for the kiosk")
        code = re.search(r"\d{4}-\d{4}-\d{4}", operator.screen)[0]
    assert local.engine.invitation(code).name == "Bo"


async def test_trial_first_asks_for_the_pin_that_the_site_demands(console, playing, local):
    local.configure("policy", factors=["pin"])
    playing("first", speed=1000)
    async with console() as operator:
        await start_recording(operator, "Ada", then="they choose")
        playing("second", operator)
        await operator.submit("2468")
        await operator.submit("2468", then="Ada is enrolled")
        await operator.press("enter", then="let them type it")
        await operator.submit("2468", then="Accepted: Ada")


async def test_day_that_is_unlike_the_earlier_ones_takes_an_override(console, playing, local, ada):
    playing("other", speed=1000)
    async with console() as operator:
        await operator.submit("Ada", then="already enrolled")
        await operator.press("1", then="The template learns")
        await operator.press("enter", then="Is this Ada?")
        assert local.roster.get("Ada").person.templates == {"ecg": 1}
        await operator.press("down", "enter", then="Badge and PIN for Ada")
    assert "override" in local.entries(person="Ada")[-1]["reason"]
