"""An HTTP session for fsspec that tries again when the server is busy or the connection drops."""

import asyncio
import itertools
import random
from typing import Any

import aiohttp

from tilegraph.errors import TilegraphError

TRIES = 7
FIRST_WAIT = 0.25  # seconds; it doubles each time, so the tries span a quarter of a minute
_LONGEST_WAIT = 60.0  # seconds, whatever the server asks for
_SILENT_SECONDS = 60  # after which a connection counts as dropped
_TOO_MANY_REQUESTS = 429
_NOT_IMPLEMENTED = 501  # as for HEAD, after which fsspec asks in another way
_DROPPED = (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError)


async def get_client(**options: Any) -> aiohttp.ClientSession:
    """For the storage option of the same name."""
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
    middlewares = (_Retrying(), *options.pop("middlewares", ()))
    defaults: dict[str, Any] = {"timeout": timeout, "response_class": _Response}
    return aiohttp.ClientSession(middlewares=middlewares, **defaults | options)


class _Retrying:
    """Repeats a request until its headers have come."""

    def __init__(self) -> None:
        self._answered: set[str | None] = set()  # hosts

    async def __call__(self, request: aiohttp.ClientRequest, send: Any) -> aiohttp.ClientResponse:
        for attempt in itertools.count(1):
            try:
                response = await send(request)
            except _DROPPED as error:
                unreachable = isinstance(error, aiohttp.ClientConnectorError)
                if unreachable and request.url.host not in self._answered:
                    raise _gave_up(request, str(error)) from error  # more likely a wrong address
                await _back_off(request, attempt, str(error) or type(error).__name__)
                continue
            self._answered.add(request.url.host)
            failed = response.status >= 500 and response.status != _NOT_IMPLEMENTED
            if not failed and response.status != _TOO_MANY_REQUESTS:
                break
            response.release()
            cause = f"{response.status} {response.reason}"
            await _back_off(request, attempt, cause, response.headers.get("Retry-After", ""))
        return response


class _Response(aiohttp.ClientResponse):
    """Repeats its request if the connection drops in the middle of the body."""

    async def read(self) -> bytes:
        session = self._session
        request = self.request_info
        response: aiohttp.ClientResponse = self
        for attempt in itertools.count(1):
            try:
                body = await aiohttp.ClientResponse.read(response)
                break
            except _DROPPED:
                await _back_off(request, attempt, "the connection dropped")
            assert session
            response = await session.request(request.method, request.url, headers=request.headers)
            if response.status != self.status:
                raise _gave_up(request, f"{response.status} {response.reason}")
        return body


async def _back_off(request: Any, attempt: int, cause: str, retry_after: str = "") -> None:
    if attempt >= TRIES:
        raise _gave_up(request, f"{cause}, {TRIES} times")
    # By chance, so that workers which failed together do not return together.
    wait = FIRST_WAIT * 2 ** (attempt - 1) * random.uniform(0.75, 1.25)
    asked = float(retry_after) if retry_after.isdecimal() else 0
    await asyncio.sleep(min(max(wait, asked), _LONGEST_WAIT))


def _gave_up(request: Any, cause: str) -> TilegraphError:
    """Not one of aiohttp's errors, which fsspec would take to mean that there is no such file."""
    url = request.url.with_query(None).with_user(None)  # which may hold a token or a password
    return TilegraphError(f"{url}: {cause}. Once the server answers, the same command resumes.")
