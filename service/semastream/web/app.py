"""The routes, and who may call them."""

import asyncio
import ipaddress
import json
import re
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import ClientDisconnect

from semastream.codec.events.decoded import Reason
from semastream.config import Config, HttpConfig
from semastream.errors import FatalError, RetriableError
from semastream.web.gauges import ModelGauges
from semastream.web.lookups import Lookups
from semastream.web.questions import RefusedError, is_list
from semastream.worker.worker import Worker
from semastream_models.runtime import ranking

_ABOUT = (
    "Lookups are answered from the snapshots in Redis, so any worker gives the same answer. It trails the predictions "
    "topic by up to `state.snapshot_interval` plus the time that a snapshot takes."
)
_EVENT = {"type": "object"}
_EVENTS = {"type": "array", "items": _EVENT}
_RANKING = {
    "type": "object",
    "required": ["candidates"],
    "properties": {"context": _EVENT, "candidates": _EVENTS, **ranking.Policy.model_json_schema()["properties"]},
}
_REFUSALS: dict[int | str, dict[str, Any]] = {
    413: {"description": "The body or its list is too large"},
    422: {"description": "The body is not valid. The reply has the `reason`, and the `index` and `field` at fault."},
}
_FAILURES: dict[int | str, dict[str, Any]] = {
    401: {"description": "The bearer token is missing or wrong"},
    403: {"description": "There is no token, and the Host header is not this machine"},
    404: {"description": "No such model, individual or level"},
    503: {"description": "Redis does not answer, or the worker is busy"},
}
_LISTS_AT_ONCE = 16  # bodies of the largest size that may be in memory
_BEHIND = 2000  # messages: more than arrive between two batches of a stream that is kept up with
_PORT = re.compile(r":[0-9]*$")


class _AnyText(PathConvertor):
    regex = r"[\s\S]+"


register_url_convertor("text", _AnyText())


def create_app(worker: Worker) -> FastAPI:
    config = worker.config
    app = FastAPI(title="semastream", version=version("semastream"), description=_ABOUT, openapi_url=None)
    worker.metrics.registry.register(ModelGauges(worker.updater))

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(worker.metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.get("/healthz", response_class=PlainTextResponse)
    async def health() -> Response:
        """200 while the worker lives, also when it is waiting for Kafka or Redis."""
        return PlainTextResponse("stopping\n", 503) if worker.ended.is_set() else PlainTextResponse("ok\n")

    @app.get("/readyz", response_class=PlainTextResponse)
    async def readiness() -> Response:
        """200 while both stages are at work and recovery is over."""
        return PlainTextResponse("ready\n") if worker.ready else PlainTextResponse("not ready\n", 503)

    guarded = APIRouter(dependencies=[Depends(_guard(config.http))], responses=_FAILURES)

    @guarded.get("/openapi.json", include_in_schema=False)
    async def description() -> dict[str, Any]:
        return app.openapi()

    _add_lookups(guarded, worker)
    app.include_router(guarded)

    async def unavailable(_: Request, error: Exception) -> Response:
        return JSONResponse({"detail": config.scrub(str(error))}, 503)

    app.add_exception_handler(RetriableError, unavailable)
    app.add_exception_handler(FatalError, unavailable)
    return app


def _guard(http: HttpConfig) -> Any:
    bearer = HTTPBearer(auto_error=False, description="Needed unless the worker listens on loopback without a token.")

    async def guard(request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(bearer)]) -> None:
        token = http.token.get_secret_value() if http.token else ""
        if not token and http.on_loopback:
            if not _is_local(request.headers.get("host", "")):
                raise HTTPException(403, "without http.token, lookups are only served to localhost")
            return
        if not (token and given and secrets.compare_digest(given.credentials.encode("latin-1"), token.encode())):
            detail = "a bearer token is needed" if token else "beyond loopback, lookups are off until http.token is set"
            raise HTTPException(401, detail, headers={"WWW-Authenticate": "Bearer"})

    return guard


def _is_local(host: str) -> bool:
    """Whether a Host header is one that no website can have.

    A web page can point its own domain at 127.0.0.1, and then read what is served there (DNS rebinding).
    """
    name = _PORT.sub("", host).lower()
    try:
        return ipaddress.ip_address(name.strip("[]")).is_loopback
    except ValueError:
        return "." not in name or name.endswith(".localhost")


class _Desk:
    """Lookups share the interpreter with the stream and the probes, so they take turns on one thread."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._http = worker, worker.config.http
        self._built: tuple[Config, Lookups] | None = None
        self._thread, self._turn = ThreadPoolExecutor(1, "lookups"), asyncio.Lock()
        self._body_bytes = 0

    async def answer(self, lookup: Callable[..., object], model: str, *more: object) -> Response:
        config, loop = self._worker.config, asyncio.get_running_loop()
        if model not in config.models:
            raise HTTPException(404, f"no such model: there are {', '.join(config.models)}")
        if self._built is None or self._built[0] is not config:
            self._built = config, Lookups(config, self._worker.version)
        lookups = self._built[1]
        try:
            async with asyncio.timeout(self._http.request_timeout):
                await self._turn.acquire()
        except TimeoutError:
            raise HTTPException(503, "too many lookups are waiting") from None
        started = time.monotonic()
        try:
            found = await loop.run_in_executor(self._thread, lookup, lookups, model, *more)
        finally:
            # While the stream is behind, it has the interpreter to itself for as long as the lookup took.
            if self._worker.lag > _BEHIND:
                loop.call_later(time.monotonic() - started, self._turn.release)
            else:
                self._turn.release()
        if found is None:
            raise HTTPException(404, "no such individual or level")
        return Response(msgspec.json.encode(found), media_type="application/json")

    async def answer_body(self, lookup: Callable[..., object], model: str, request: Request, item: str) -> Response:
        """The same for a lookup that takes the request's body. An `item` is what its list holds."""
        body = bytearray()
        try:
            await self._read(request, body, listed=item == "candidate")
            return await self.answer(lookup, model, bytes(body))
        except RefusedError as error:
            listed = error.index is not None and (item == "candidate" or is_list(body))
            detail = f"{item} {error.index}: {error}" if listed else str(error)
            reply = {"reason": error.reason, "detail": detail, "index": error.index if listed else None}
            text = json.dumps(reply | {"field": error.field})  # in ASCII, since a name may hold half a surrogate pair
            return Response(text, 413 if error.reason == Reason.TOO_LARGE else 422, media_type="application/json")
        finally:
            self._body_bytes -= len(body)

    async def _read(self, request: Request, body: bytearray, *, listed: bool) -> None:
        http, announced = self._http, int(request.headers.get("content-length", 0))
        if listed or announced > http.max_request_bytes:
            _require_within(http, "max_list_bytes", announced)
        try:
            async with asyncio.timeout(http.request_timeout):
                async for piece in request.stream():
                    body += piece
                    self._body_bytes += len(piece)
                    _require_within(
                        http, "max_list_bytes" if listed or is_list(body) else "max_request_bytes", len(body)
                    )
                    if len(body) > http.max_request_bytes and self._body_bytes > _LISTS_AT_ONCE * http.max_list_bytes:
                        raise HTTPException(503, "too many large requests are waiting")
        except (TimeoutError, ClientDisconnect):
            raise HTTPException(408, "the body did not arrive within http.request_timeout") from None


def _require_within(http: HttpConfig, limit: str, size: int) -> None:
    if size > getattr(http, limit):
        raise HTTPException(413, f"http.{limit} is {getattr(http, limit)}")


def _takes(schema: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def _add_lookups(router: APIRouter, worker: Worker) -> None:
    desk = _Desk(worker)
    answer = desk.answer

    @router.get("/models")
    async def models() -> dict[str, dict[str, str]]:
        """Each model's kind and formula."""
        return {name: {"kind": model.kind, "formula": model.formula} for name, model in worker.config.models.items()}

    @router.get("/models/{model}")
    async def summary(model: str) -> Response:
        """The model's live estimates, as `semastream summary --json` gives them."""
        return await answer(Lookups.summary, model)

    @router.get("/models/{model}/individuals/{individual:text}")
    async def individual(model: str, individual: str) -> Response:
        """One individual's count, with their effects or class membership."""
        return await answer(Lookups.individual, model, individual)

    @router.get("/models/{model}/held")
    async def held(model: str, limit: Annotated[int, Query(ge=1, le=1000)] = 100) -> Response:
        """The latest held events, newest first, with their ids and sources."""
        return await answer(Lookups.held, model, limit)

    @router.get("/models/{model}/groups/{group}/{level:text}")
    async def level(model: str, group: str, level: str) -> Response:
        """One level of any grouping factor: its count, effects and standard errors."""
        return await answer(Lookups.level, model, group, level)

    @router.post("/models/{model}/predict", openapi_extra=_takes({"anyOf": [_EVENT, _EVENTS]}), responses=_REFUSALS)
    async def predict(model: str, request: Request) -> Response:
        """A prediction for an event, or a list for a list. Nothing is learned. Without an id, it is for a stranger."""
        return await desk.answer_body(Lookups.predict, model, request, "event")

    @router.post("/models/{model}/rank", openapi_extra=_takes(_RANKING), responses=_REFUSALS)
    async def rank(model: str, request: Request) -> Response:
        """The candidates, best first, with `index`, prediction, `score` and `propensity`. Nothing is learned."""
        return await desk.answer_body(Lookups.rank, model, request, "candidate")
