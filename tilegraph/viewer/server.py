"""The server: on loopback only, and only for whoever has the token in its URL."""

import asyncio
import logging
import secrets
from concurrent.futures import ThreadPoolExecutor

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler

from tilegraph.errors import InputError, TilegraphError
from tilegraph.viewer.answers import REPORT, answer
from tilegraph.viewer.catalogue import Catalogue

log = logging.getLogger("tilegraph")

_ADDRESS = "127.0.0.1"
# Any port will do, since an SSH tunnel may change it. Another name is a web site's, which has
# pointed its own name at this machine.
_HOSTS = (_ADDRESS, "localhost", "[::1]")
_THREADS = 12  # more than the requests that a browser sends at once, so a click never queues
_LARGEST_REQUEST = 2**16  # bytes
_HEADERS = {
    "Cache-Control": "no-store",  # no patient's picture stays in the browser's cache
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_REPORT_POLICY = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Server:
    """Listens from the moment that it is made, and answers while `serve` runs."""

    def __init__(self, catalogue: Catalogue, port: int = 0) -> None:
        try:
            self._sockets = bind_sockets(port, _ADDRESS)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"--port {port}: {cause}; choose another, or leave it out") from error
        self.port = self._sockets[0].getsockname()[1]
        self.catalogue = catalogue
        self.token = secrets.token_urlsafe(24)
        self.tickets: set[str] = set()
        self.threads = ThreadPoolExecutor(_THREADS, "viewer")
        self._loop = asyncio.new_event_loop()
        self._stopped = asyncio.Event()

    @property
    def url(self) -> str:
        return f"http://{_ADDRESS}:{self.port}/{self.token}/"

    def single_use_url(self) -> str:
        """For starting a browser, whose command line the machine's other users can read."""
        ticket = secrets.token_urlsafe(24)
        self.tickets.add(ticket)
        return f"http://{_ADDRESS}:{self.port}/{ticket}/"

    def serve(self) -> None:
        self._loop.run_until_complete(self._serve())
        self._loop.close()

    def stop(self) -> None:
        """From any thread."""
        self._loop.call_soon_threadsafe(self._stopped.set)

    async def _serve(self) -> None:
        routes = [(".*", _Handler, {"server": self})]
        # The usual log of requests would hold the token.
        application = Application(routes, log_function=lambda handler: None)
        http = HTTPServer(application, max_body_size=_LARGEST_REQUEST)
        http.add_sockets(self._sockets)
        await self._stopped.wait()
        http.stop()
        await http.close_all_connections()
        self.threads.shutdown(wait=False, cancel_futures=True)


class _Handler(RequestHandler):
    def initialize(self, server: Server) -> None:
        self._server = server

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached, so nothing need be hashed."""

    async def get(self) -> None:
        server = self._server
        token, slash, name = self.request.path.removeprefix("/").partition("/")
        if "Host" not in self.request.headers or self.request.host_name not in _HOSTS:
            self._refuse(403, "Open the viewer as 127.0.0.1 or localhost.")
        elif secrets.compare_digest(token.encode(), server.token.encode()):
            await self._answer(name) if slash else self.redirect(f"/{server.token}/")
        elif token in server.tickets:
            server.tickets.remove(token)
            self.redirect(f"/{server.token}/")
        else:
            self._refuse(403, "Open the whole URL that `tilegraph view` printed.")

    async def _answer(self, name: str) -> None:
        server = self._server
        query = {key: self.get_query_argument(key, strip=False) for key in self.request.arguments}
        loop = asyncio.get_running_loop()
        try:
            body, kind = await loop.run_in_executor(
                server.threads, answer, server.catalogue, name, query
            )
        except (TilegraphError, OSError) as error:
            log.warning("%s", error)
            self._refuse(500, str(error))
        except LookupError:
            self._refuse(404, "There is no such thing here.")
        except (ValueError, OverflowError) as error:
            self._refuse(400, f"The request is not understood: {error}")
        else:
            if name == REPORT:
                self.set_header("Content-Security-Policy", _REPORT_POLICY)
            self.set_header("Content-Type", kind)
            self.write(body)

    def _refuse(self, status: int, message: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.write(message.encode(errors="replace"))
