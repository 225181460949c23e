"""An app whose crash gives nothing away."""

import traceback

from rich.text import Text
from textual.app import App
from textual.worker import WorkerFailed

from authcore.errors import AuthcoreError
from authcore.text import printable


class SafeApp(App[None]):
    """On a crash Textual prints every local variable, which here would be keys and templates.

    This prints only where it happened. After `run`, exit with `return_code`.
    """

    def _handle_exception(self, error: Exception) -> None:
        # Textual has no public hook for this. Its own bookkeeping lets tests re-raise the error.
        if self._exception is None:
            self._exception = error
            self._exception_event.set()
        self._return_code = AuthcoreError.exit_code
        self.panic(Text(crash_report(error)))


def crash_report(error: BaseException) -> str:
    """The kind of error and its calls. Not its message, which could quote a key or a template."""
    if isinstance(error, WorkerFailed):
        error = error.error
    if isinstance(error, AuthcoreError):
        return printable(error)
    calls = traceback.extract_tb(error.__traceback__)
    lines = [f"  {call.filename}, line {call.lineno}, in {call.name}" for call in calls]
    heading = f"authcore failed unexpectedly ({type(error).__name__}); please report this:"
    return printable("\n".join([heading, *lines]))
