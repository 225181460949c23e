"""Every answer that is not a result: a status, a stable word, and a sentence."""

import logging
import math
from collections.abc import Mapping

from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from authcore import errors
from authcore.text import printable

log = logging.getLogger("authcore.service")

_CLIENT_ERRORS = (
    (errors.Forbidden, 403, "forbidden"),
    (errors.NotFound, 404, "not_found"),
    (errors.Refused, 409, "refused"),
    (errors.Retry, 422, "unusable"),
    (errors.InputError, 422, "invalid"),
)
_ROUTING = {400: "malformed", 404: "not_found", 405: "wrong_method"}
_MOST_LISTED = 5
_LONGEST = 1000


class ErrorAnswer(BaseModel):
    """`error` is a stable word for programs, and `message` says what to do."""

    error: str
    message: str


class HttpProblem(Exception):
    """Raise it anywhere in a request, and it is the answer."""

    def __init__(
        self, status: int, error: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        self.status, self.error, self.message, self.headers = status, error, message, headers

    def response(self) -> JSONResponse:
        body = {"error": self.error, "message": printable(self.message[:_LONGEST])}
        return JSONResponse(body, self.status, self.headers)


def later(status: int, error: str, message: str, wait_s: float = 1) -> HttpProblem:
    """A refusal that tells the client when to try again."""
    return HttpProblem(status, error, message, {"Retry-After": str(math.ceil(wait_s))})


def unauthorized() -> HttpProblem:
    message = "Send `Authorization: Bearer TOKEN`, with a valid token from `authcore tokens add`."
    return HttpProblem(401, "unauthorized", message, {"WWW-Authenticate": "Bearer"})


def problem_of(error: Exception) -> HttpProblem:
    """The answer to an error. What is wrong with the server goes to its log, and not to clients."""
    if isinstance(error, HttpProblem):
        return error
    if isinstance(error, RequestValidationError):
        # Not the values: one may be a PIN.
        faults = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()]
        listed = "; ".join(faults[:_MOST_LISTED])
        return HttpProblem(422, "invalid", f"{listed}. See /openapi.json.")
    if isinstance(error, HTTPException):
        word, message = _ROUTING.get(error.status_code, "invalid"), error.detail.rstrip(".")
        return HttpProblem(error.status_code, word, f"{message}; see /openapi.json.", error.headers)
    for kind, status, word in _CLIENT_ERRORS:
        if isinstance(error, kind):
            return HttpProblem(status, word, str(error))
    # An unforeseen error's message could quote a key or a template.
    log.error(printable(error if isinstance(error, errors.AuthcoreError) else type(error).__name__))
    if isinstance(error, errors.StoreError | errors.SensorError):
        part = "store" if isinstance(error, errors.StoreError) else "sensor"
        return later(503, part, f"The {part} cannot be used now; the service's log says why.")
    return HttpProblem(500, "failure", "The service failed; its log says why.")
