import re

from authcore import Engine
from authcore.access.context import SiteContext
from authcore.admin.backups import Restore
from authcore.policy.settings import Site


async def test_findings_sensor_backup_policy_and_recovery_key(console, playing, local, tmp_path):
    local.enroll("Ada")
    local.time += 30 * 86400
    playing("first", speed=1000)
    async with console((140, 44)) as operator:
        await operator.press("f7", then=["✗ backup", "1 in 1,000", "formats", "Matcher"])
        await operator.press("c", then=["replay (replay)", "quality"])
        await operator.press("b", then="authcore-2031-04-02.backup")
        await operator.press("enter", then="✓ backup")
        await operator.rests()
        await operator.press("l", then="Impostors who pass: 1 in 1,000")
        await operator.press(operator.key_of("Impostors who pass"), then="Many more of your own")
        await operator.press(operator.key_of("1 in 10,000"), then="It applies at every door")
        await operator.press("right", "enter")
        await operator.is_told("Impostors who pass: 1 in 10,000")
        await operator.press("k", then="Make a recovery key?")
        await operator.press("enter", then="Write it down")
        key = re.search(r"(\w{4}-){7}\w{4}", operator.screen)[0]
    site = Site.load(local.home)
    assert local.engine.policy.show()["store"] == {"fmr": 0.0001}
    assert "policy" in [entry["action"] for entry in local.entries()]
    Restore(SiteContext.unopened(site), tmp_path / "authcore-2031-04-02.backup", None, None)
    site.key_file.unlink()
    with Engine.open(local.home, passphrase=key) as engine:
        assert engine.people() == ["Ada"]


async def test_tabs_help_and_palette_lead_everywhere_at_any_size(console):
    async with console() as operator:
        await operator.click("#to-people", then="Nobody yet")
        await operator.press("f1", then=["Help: People", "Add or update from a list"])
        await operator.press("escape")
        await operator.rests()
        await operator.press("ctrl+p", then="Search for commands")
        await operator.type("go to audit")
        await operator.until(lambda: operator.screen.count("Go to ") == 1)
        await operator.press("enter", then="The chain is intact")
        await operator.pilot.resize_terminal(12, 4)
        await operator.press(*["ctrl+n"] * 7)
        await operator.pilot.resize_terminal(200, 60)
        await operator.sees("Reason", "door main")
