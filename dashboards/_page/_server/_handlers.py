"""The page's HTTP routes and its websocket."""

import asyncio
import hmac
import json
import logging
from dataclasses import dataclass, field
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, ValidationError
from tornado.web import HTTPError, RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from ....monitor._contracts import Command, MonitorView
from ....solver._core import InputError
from .._view import Choice
from ._access import MEMORY_SECONDS, Access, FailedLogins, Right, cookie_for
from ._feed import Feed, Viewer
from ._html import build_id, render
from ._metrics import metrics_text

logger = logging.getLogger(__name__)

COOKIE_DAYS = 30
#: BokehJS needs inline styles and data URLs. No other host is allowed.
CONTENT_POLICY = "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'"


@dataclass(frozen=True)
class Site:
    """What every route shares."""

    view: MonitorView
    feed: Feed
    access: Access
    #: Empty, or a path such as "/bandwatch".
    prefix: str
    #: Browsers share cookies among the ports of a host, so each server has a name of its own.
    cookie: str
    #: The empty plots, which take a second to make.
    plots: asyncio.Future[dict[str, Any]]
    sockets: set["Socket"] = field(default_factory=set)
    attempts: FailedLogins = field(default_factory=FailedLogins)


class Request(BaseModel, extra="forbid"):
    """A browser's message: either what it wants to see, or a command."""

    show: Choice | None = None
    order: Command | None = None


class Route(RequestHandler):
    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        self.set_header("Cache-Control", "no-store")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("X-Content-Type-Options", "nosniff")

    def log_exception(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        # Tornado's own version logs the query, which may hold a token.
        if not isinstance(error, HTTPError):
            logger.error("the page failed to answer %s", self.request.path, exc_info=error)

    def offered_token(self) -> str | None:
        scheme, _, bearer = self.request.headers.get("Authorization", "").partition(" ")
        return self.get_argument("token", bearer.strip() if scheme.lower() == "bearer" else None)

    def right(self) -> Right:
        access, attempts, token = self.site.access, self.site.attempts, self.offered_token()
        cookie, _, badge = (self.get_cookie(self.site.cookie) or "").partition(".")
        known = hmac.compare_digest(badge.encode(), attempts.badge.encode())
        client = str(self.request.remote_ip), known
        offered = cookie if token is None else cookie_for(token)
        if access.has_tokens and offered:
            # A right token is refused too, or the answer would still tell it from a wrong one.
            if not attempts.allowed(*client):
                self.set_status(429)
                self.set_header("Retry-After", MEMORY_SECONDS)
                return Right.NONE
            if access.held(offered) is Right.NONE:
                attempts.fail(*client, cookie if token is None else None)
        right = access.right(token, cookie)
        if right is Right.NONE:
            self.set_status(401 if token is None else 403)
            self.set_header("WWW-Authenticate", 'Bearer realm="bandwatch"')
            if token is not None:
                logger.warning("refused a wrong token from %s", self.request.remote_ip)
        return right


class Page(Route):
    async def get(self) -> None:
        right, token = self.right(), self.get_argument("token", None)
        wall = self.get_query_argument("read-only", None) is not None
        signing_in = token is None and self.get_query_argument("sign-in", None) is not None
        if right is Right.NONE or signing_in:
            self.finish(render("login.html", status=self.get_status()))
        elif token is not None:
            self._remember(token)
            self.redirect("./?read-only" if wall else "./", status=303)
        else:
            control = right is Right.CONTROL and not wall
            access = self.site.access
            upgrade = bool(access.control_token) and not (control or wall or access.read_only)
            framing = "; frame-ancestors 'self'" if control else ""
            self.set_header("Content-Security-Policy", CONTENT_POLICY + framing)
            # The page holds nothing of any run: all of that comes over the websocket.
            parts = {"plots": await self.site.plots, "build": build_id()}
            self.finish(render("page.html", control=control, offer_sign_in=upgrade, **parts))

    post = head = get

    def _remember(self, token: str) -> None:
        self.set_cookie(
            self.site.cookie,
            f"{cookie_for(token)}.{self.site.attempts.badge}",
            path=self.site.prefix or "/",
            expires_days=COOKIE_DAYS,
            httponly=True,
            samesite="Lax",
            secure=self.request.headers.get("X-Forwarded-Proto") == "https",
        )


class HealthCheck(Route):
    """Needs no token, and so tells nothing of the run."""

    def get(self) -> None:
        status = self.site.view.status()
        # A restart would not bring the beam back, so only a fault fails the check.
        self.set_status(503 if status.state == "fault" else 200)
        self.finish({"version": 1, "state": status.state, "healthy": status.healthy})

    head = get


class Metrics(Route):
    def get(self) -> None:
        if self.right() is Right.NONE:
            self.finish(
                "too many attempts\n" if self.get_status() == 429 else "a token is needed\n"
            )
        else:
            self.set_header("Content-Type", CONTENT_TYPE_LATEST)
            self.finish(metrics_text(self.site.view, len(self.site.sockets)))


class Missing(Route):
    def prepare(self) -> None:
        raise HTTPError(404)


class Socket(Route, WebSocketHandler):
    """Answers each message once and sends nothing unasked, so a stalled viewer costs nothing."""

    def prepare(self) -> None:
        self._right = self.right()
        origin = self.request.headers.get("Origin")
        # Tornado itself skips the check where origin and host agree, which is not enough.
        if origin is not None and not self.check_origin(origin):
            logger.warning("refused a page from %.200r; --allow-origin would admit it", origin)
            raise HTTPError(403)
        if self._right is Right.NONE:
            self.finish()
        elif self.get_query_argument("read-only", None) is not None:
            self._right = Right.VIEW

    def check_origin(self, origin: str) -> bool:
        return self.site.access.allows_origin(origin, self.request.host)

    def open(self, *args: str, **kwargs: str) -> None:
        self._viewer = Viewer(self.site.feed)
        self.site.sockets.add(self)
        self.set_nodelay(True)

    def drop(self) -> None:
        """Close at once, without the farewell that a stalled viewer would never answer."""
        if self.ws_connection is not None and self.ws_connection.stream is not None:
            self.ws_connection.stream.close()

    def on_close(self) -> None:
        self.site.sockets.discard(self)

    async def on_message(self, message: str | bytes) -> None:
        try:
            request = Request.model_validate_json(message)
            if request.order is not None:
                answer = json.dumps({"accepted": self._submit(request.order)})
            else:
                answer = await self._viewer.answer(request.show or Choice())
        except ValidationError as error:
            first = error.errors()[0]
            key = first["loc"][-1] if first["loc"] else "message"
            answer = json.dumps({"refused": f"{key}: {first['msg']}"})
        except InputError as error:
            answer = json.dumps({"refused": str(error)})
        try:
            await self.write_message(answer)
        except WebSocketClosedError:
            logger.debug("a viewer left before its answer")

    def _submit(self, command: Command) -> int:
        if self._right < Right.CONTROL:
            raise InputError("this page is read-only")
        ticket = self.site.view.submit(command)
        logger.debug("%s sent %s", self.request.remote_ip, command.command)
        return ticket
