"""Forms with files in them. FastAPI would parse one on the loop that serves every connection."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, PlainValidator, ValidationError, WithJsonSchema
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from authcore.service.problems import HttpProblem

M = TypeVar("M", bound=BaseModel)

_MULTIPART, _URLENCODED = "multipart/form-data", "application/x-www-form-urlencoded"
_MOST_PARTS = 40


@dataclass(frozen=True)
class Upload:
    """A file, and the name that the client gave it."""

    name: str
    content: bytes


def _a_file(value: object) -> Upload:
    if not isinstance(value, Upload):
        raise ValueError("send one file, as `curl -F recording=@FILE` does")
    return value


UploadField = Annotated[
    Upload, PlainValidator(_a_file), WithJsonSchema({"type": "string", "format": "binary"})
]


def described(model: type[BaseModel]) -> dict[str, Any]:
    """For a route's `openapi_extra`."""
    content = {_MULTIPART: {"schema": model.model_json_schema()}}
    return {"requestBody": {"required": True, "content": content}}


def parse_form(model: type[M], content_type: str, body: bytes) -> M:
    """The form in `body`. A field that is repeated becomes a list."""
    try:
        parts = _parts(content_type, body)
    except ValueError:
        message = f"The body is no whole form of at most {_MOST_PARTS} fields; send {_MULTIPART}."
        raise HttpProblem(400, "malformed", message) from None
    fields: dict[str, list[str | Upload]] = {}
    for name, value in parts:
        fields.setdefault(name, []).append(value)
    try:
        return model.model_validate({k: v if len(v) > 1 else v[0] for k, v in fields.items()})
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None


def _parts(content_type: str, body: bytes) -> list[tuple[str, str | Upload]]:
    kind, options = parse_options_header(content_type)
    if kind.decode().lower() == _URLENCODED or not body:
        return [*parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=_MOST_PARTS)]
    parts: list[tuple[str, str | Upload]] = []
    ends: list[bool] = []

    def add(part: Field | File) -> None:
        value: str | Upload
        if isinstance(part, File):
            part.file_object.seek(0)
            value = Upload((part.file_name or b"").decode("latin-1"), part.file_object.read())
        else:
            value = (part.value or b"").decode()
        parts.append(((part.field_name or b"").decode(), value))
        if len(parts) > _MOST_PARTS:
            raise ValueError

    parser = FormParser(
        _MULTIPART,
        on_field=add,
        on_file=add,
        on_end=lambda: ends.append(True),
        boundary=options.get(b"boundary"),
        config={"MAX_MEMORY_FILE_SIZE": math.inf},
    )
    parser.write(body)
    if not ends:  # Or a form whose file was cut short would be taken for one without.
        raise ValueError
    return parts
