from support.sites import NEAR, live, score_at


async def test_second_chance_is_listed_for_review_beside_the_latest_miss(
    console, local, monkeypatch
):
    local.enroll("Ada")
    local.roster.set("Ada", pin="2468")
    local.engine.policy.set(step_up_fmr=0.05)
    with monkeypatch.context() as patched:
        score_at(patched, NEAR)
        local.visit("Ada")
        assert local.engine.verify("Ada", sensor=live(local.fresh("Ada")), pin="2468").accepted
    async with console() as operator:
        await operator.press("f4", then="Ada")
        await operator.press("enter", then="Review misses")
        await operator.press("n", then=["let in by PIN: 2031-03-03", "A near miss", "at enrolment"])
        await operator.press(operator.key_of("Discard those"))
        await operator.is_told("Discarded 1 learned day")
