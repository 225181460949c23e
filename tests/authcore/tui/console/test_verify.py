import re

from support.simulated import flat, write_csv


async def test_each_outcome_says_why(console, playing, local, ada, tmp_path):
    playing("second", speed=1000)
    async with console() as operator:
        await operator.press("f3", then="Who do they say they are?")
        await operator.submit("Eve", then="Nobody is called Eve")
        await operator.submit("Ada", then=["✓ Accepted: Ada", "reached the threshold", "┿"])
        await operator.press("r", then=["■ Refused: Ada", "Replayed"])
        playing("other", operator)
        await operator.press("r", then=["✗ Rejected: not Ada", "below the threshold"])
        assert "┿" not in operator.screen
        playing(write_csv(tmp_path / "flat.csv", flat()), operator)
        await operator.press("r", then=["↻ Try again", "compared"])
        await operator.press("escape", then=["Who do they say", "↻ Try again"])
    outcomes = [entry["outcome"] for entry in local.entries(person="Ada")]
    assert outcomes == ["done", "accept", "refused", "reject", "retry"]


async def test_empty_name_identifies(console, playing, ada):
    playing("second", speed=1000)
    async with console() as operator:
        await operator.press("f3", then="Who do they say they are?")
        await operator.press("enter", then=["Identifying", "Accepted: Ada"])
        playing("other", operator)
        await operator.press("r", then="Rejected: nobody known")


async def test_file_with_no_rate_asks_for_one_beside_its_field(
    console, local, ada, recordings, tmp_path
):
    samples = local.engine.read(recordings["second"]).samples[0]
    (tmp_path / "bare.txt").write_text("\n".join(map(str, samples)))
    async with console() as operator:
        await operator.press("f3", then="Who do they say they are?")
        await operator.submit("Ada", then="Where does the signal come from?")
        await operator.press(operator.key_of("Recording files"), then="bare.txt")
        await operator.submit("bare", then="sampling rate")
        assert re.search("Rate, Hz +as --rate", operator.screen)
        await operator.press("tab")
        await operator.submit("fast", then="fast is not a sampling rate")
        await operator.submit("500", then="Accepted: Ada")


async def test_simulator_plays_whoever_is_named(console, local):
    local.enroll("Ada")
    local.configure("sensor", use="simulated", speed=1000, seed=5)
    async with console() as operator:
        await operator.press("f3", "f8", then="Where does the signal come from?")
        await operator.press(operator.key_of("The simulator"), then="Simulate")
        await operator.press("enter", then="nobody to play")
        await operator.submit("Ada", then=["Accepted: Ada", "The signal is simulated"])


async def test_locked_person_is_refused_with_the_wait(console, playing, local, ada, recordings):
    for _ in range(5):
        local.engine.verify("Ada", local.engine.read(recordings["other"]), seconds=8)
    playing("second")
    async with console() as operator:
        await operator.press("f3", then="Who do they say they are?")
        await operator.submit("Ada", then=["Refused: Ada", "wait 30 s"])
