"""Serving the page from a thread of its own."""

import asyncio
import errno
import logging
import re
import socket
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Self

from bokeh.settings import settings as bokeh_settings
from tornado.httpserver import HTTPServer
from tornado.web import Application, RedirectHandler, RequestHandler, StaticFileHandler

from ....adapters._io import is_loopback
from ....monitor._contracts import MonitorView
from ....solver._core import InputError
from .._panels import DARK
from ._access import Access
from ._feed import Feed
from ._handlers import HealthCheck, Metrics, Missing, Page, Site, Socket
from ._html import empty_plots

logger = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 65_536
#: A viewer that has not answered a ping for this long is let go.
PING_SECONDS = 30
KEEP_UP_SECONDS = 2.0


class PageServer:
    """The page, ``/healthz`` and ``/metrics`` of a monitor, served while the context is open.

    Port 0 picks a free one. ``prefix`` is the path under which a proxy passes requests on.
    ``headless`` leaves the page out.
    """

    def __init__(
        self,
        view: MonitorView,
        *,
        address: str = "127.0.0.1",
        port: int = 5006,
        access: Access | None = None,
        prefix: str = "",
        headless: bool = False,
    ) -> None:
        self._access = access or Access()
        self._access.check_address(address)
        self._prefix = f"/{prefix.strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", self._prefix, re.ASCII):
            raise InputError(f"the prefix {prefix!r} must be a plain path such as /bandwatch")
        self._view, self._address, self.port = view, address, port
        self._headless = headless

    @property
    def url(self) -> str:
        host = socket.gethostname() if self._address in ("", "0.0.0.0", "::") else self._address
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}{self._prefix}/"

    def __enter__(self) -> Self:
        listener = self._bind()
        self.port = listener.getsockname()[1]
        if not (is_loopback(self._address) or self._access.has_tokens):
            logger.warning("the page needs no token: anyone who reaches %s may use it", self.url)
        self._closing: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(listener)), name="bandwatch-page", daemon=True
        )
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set_result(None)
        self._thread.join()

    def _bind(self) -> socket.socket:
        try:
            family = socket.AF_INET6 if ":" in self._address else socket.AF_INET
            listener = socket.create_server((self._address, self.port), family=family)
        except (OSError, OverflowError) as error:
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                raise InputError(
                    f"port {self.port} is already in use on {self._address}: "
                    "stop what is using it, or choose another with --port"
                ) from None
            raise InputError(f"cannot serve on {self._address}:{self.port}: {error}") from None
        listener.setblocking(False)
        return listener

    async def _serve(self, listener: socket.socket) -> None:
        with Feed(self._view) as feed:
            plots = asyncio.create_task(
                asyncio.to_thread(lambda: {} if self._headless else empty_plots(DARK))
            )
            cookie = f"bandwatch-{self.port}"
            site = Site(self._view, feed, self._access, self._prefix, cookie, plots)
            server = HTTPServer(_application(site, self._headless), max_body_size=MAX_REQUEST_BYTES)
            server.add_socket(listener)
            closing = asyncio.wrap_future(self._closing)
            while not closing.done():
                if not self._headless:
                    feed.keep_up()
                await asyncio.wait([closing], timeout=KEEP_UP_SECONDS)
            server.stop()
            for viewer in list(site.sockets):
                viewer.drop()
            await server.close_all_connections()


def _application(site: Site, headless: bool) -> Application:
    root, shared = re.escape(site.prefix), {"site": site}
    scripts = {"path": Path(bokeh_settings.bokehjs_path()) / "js"}
    page: list[Any] = [
        (f"{root}/", Page, shared),
        (f"{root}/ws", Socket, shared),
        (rf"{root}/static/(bokeh\.min\.js)", StaticFileHandler, scripts),
        (f"(?:{root}|/)", RedirectHandler, {"url": f"{site.prefix}/", "permanent": False}),
    ]
    checks: list[Any] = [
        (f"{root}/healthz", HealthCheck, shared),
        (f"{root}/metrics", Metrics, shared),
    ]
    return Application(
        checks if headless else checks + page,
        default_handler_class=Missing,
        default_handler_args=shared,
        log_function=_log_request,
        websocket_max_message_size=MAX_REQUEST_BYTES,
        websocket_ping_interval=PING_SECONDS,
    )


def _log_request(handler: RequestHandler) -> None:
    """Leaves out the query, which may hold a token."""
    request = handler.request
    logger.debug("%s %s %.200r", handler.get_status(), request.method, request.path)
