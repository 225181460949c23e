"""The routes as one application, and those that need no token."""

from __future__ import annotations

from importlib import metadata
from typing import Any, Literal

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartParser
from starlette.routing import Match
from starlette.types import ASGIApp

from authcore.errors import AuthcoreError, StoreError
from authcore.registry import DISTRIBUTION
from authcore.service import audit, decisions, login
from authcore.service.admission import WITHOUT_TOKEN, Admission
from authcore.service.problems import ErrorAnswer, HttpProblem, problem_of
from authcore.service.records import doors, groups, people
from authcore.service.shared import Service

_ERRORS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": ErrorAnswer, "description": "The request is refused."},
    "5XX": {"model": ErrorAnswer, "description": "The service cannot do it now."},
}


class HealthAnswer(BaseModel):
    """The service can decide."""

    status: Literal["ok"] = "ok"


def make_app(service: Service) -> ASGIApp:
    """For `HttpServer`, which says who each connection's peer is."""
    app = FastAPI(
        title="authcore",
        summary="Confirms who someone is from their heartbeat.",
        version=metadata.version(DISTRIBUTION),
        responses=_ERRORS,
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        docs_url=None,  # These pages load scripts from the internet.
        redoc_url=None,
        # A trace would carry names and PINs out of the process.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.service = service
    MultiPartParser.spool_max_size = 0  # No limit, so that no recording is spooled to a disk.

    @app.get("/health")
    async def health() -> HealthAnswer:
        """200 if the store can be read and the profile can decide, and 503 if not."""
        obstacle = await service.lookups.run(None, lambda: service.engine.doctor.obstacle())
        if obstacle:
            raise StoreError(str(obstacle))
        return HealthAnswer()

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def metrics() -> Response:
        """Counts and times for Prometheus. Nothing in them is personal."""
        return Response(generate_latest(service.metrics), media_type=CONTENT_TYPE_LATEST)

    routers = [decisions.routes, people, groups, doors, audit.routes, login.routes]
    for router in routers:
        app.include_router(router)

    async def answer(request: Request, error: Exception) -> Response:
        response = problem_of(error).response()
        if response.status_code == 405:  # Starlette names the first route's methods alone.
            routes: list[Any] = [route for router in routers for route in router.routes]
            here = (route for route in routes if route.matches(request.scope)[0] != Match.NONE)
            methods = sorted({method for route in here for method in route.methods})
            if methods:
                response.headers["Allow"] = ", ".join(methods)
        return response

    for kind in (HttpProblem, AuthcoreError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, answer)
    _describe_tokens(app.openapi())
    return Admission(app, service)


def _describe_tokens(schema: dict[str, Any]) -> None:
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        if path not in WITHOUT_TOKEN:
            for operation in operations.values():
                operation["security"] = [{"token": []}]
