SECRET = "correct horse"


async def test_first_operator_locks_the_console_and_so_does_idling(console, local):
    local.enroll("Ada")
    async with console() as operator:
        await operator.press("f7", "o", then="whoever has the key")
        await operator.press("a", then="Add an admin")
        for text in ("root", SECRET):
            await operator.submit(text)
        await operator.submit(SECRET, then="The console is locked")
        await operator.submit("root")
        await operator.submit("a wrong guess", then="name or secret is wrong")
        await operator.submit(SECRET, then="Who are you enrolling?")
        await operator.press("f4", then="Ada")
        await operator.press("enter", then="Remove for good")
        operator.app._touched -= 301
        await operator.sees("The console is locked")
        await operator.press("f4", "escape")
        assert "Ada" not in operator.screen
        await operator.submit(SECRET, then="Who are you enrolling?")
