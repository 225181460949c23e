"""The kinds of field that several routes take."""

from __future__ import annotations

from typing import Annotated
from urllib.parse import unquote

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

InPath = Annotated[str, AfterValidator(unquote)]
"""Routes see the path still encoded, so that a name may hold a slash."""
Text = Annotated[str, Field(max_length=1000)]
ListedName = Annotated[str, Field(max_length=128, pattern=r"^\s*[^,;\s][^,;]*$")]
"""A door or a group. A blank one, or one with a separator, would change what its list means."""


class JsonBody(BaseModel):
    """A misspelt field is refused, and not ignored."""

    model_config = ConfigDict(extra="forbid", strict=True)
