"""The options of every command that serves the page."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import click

from ...monitor import _contracts
from .. import _page
from ._options import INPUT, gathered

DEFAULT_PORT = 5006
MAX_TOKEN_BYTES = 4096


@dataclass(frozen=True)
class PageOptions:
    port: int | None
    address: str
    read_only: bool
    view_token_file: Path | None
    control_token_file: Path | None
    insecure: bool
    prefix: str
    origins: tuple[str, ...]

    def server(self, view: "_contracts.MonitorView", headless: bool = False) -> "_page.PageServer":
        """The page of ``view``, which is served once the result is entered as a context."""
        view_token = _token(self.view_token_file, "BANDWATCH_VIEW_TOKEN")
        control_token = _token(self.control_token_file, "BANDWATCH_CONTROL_TOKEN")
        access = _page.Access(
            view_token, control_token, self.read_only, self.insecure, self.origins
        )
        port = DEFAULT_PORT if self.port is None else self.port
        return _page.PageServer(
            view,
            address=self.address,
            port=port,
            access=access,
            prefix=self.prefix,
            headless=headless,
        )

    @contextmanager
    def serving(self, view: "_contracts.MonitorView", headless: bool = False) -> Iterator[None]:
        """Serve what was asked for, and say where."""
        if headless and self.port is None:
            yield
            return
        with self.server(view, headless) as server:
            checks = f"Health and metrics are at {server.url}healthz and {server.url}metrics"
            click.echo(checks if headless else f"The page is at {server.url}")
            yield


page_options = gathered(
    "page",
    PageOptions,
    click.option(
        "--port",
        type=click.IntRange(0, 65_535),
        help=f"The page's port; 0 picks a free one. [default: {DEFAULT_PORT}]",
    ),
    click.option(
        "--address",
        default="127.0.0.1",
        show_default=True,
        help="Where the page listens. Beyond loopback it needs a token or --insecure.",
    ),
    click.option("--read-only", is_flag=True, help="Refuse every command from the page."),
    click.option(
        "--view-token-file",
        type=INPUT,
        help="A file with the token for viewing; or set BANDWATCH_VIEW_TOKEN.",
    ),
    click.option(
        "--control-token-file",
        type=INPUT,
        help="A file with the token for control; or set BANDWATCH_CONTROL_TOKEN.",
    ),
    click.option(
        "--insecure", is_flag=True, help="Listen beyond loopback without a token or keys."
    ),
    click.option(
        "--prefix",
        default="",
        metavar="PATH",
        help="Serve the page under this path, behind a proxy.",
    ),
    click.option(
        "--allow-origin",
        "origins",
        multiple=True,
        metavar="HOST[:PORT]",
        help="A further name under which browsers see the page. May be repeated.",
    ),
)


def _token(path: Path | None, variable: str) -> str | None:
    """Never an option's value, which every user of the machine could read in the process list.

    An empty file or variable gives an empty token, which is refused: it must not open the page.
    """
    if path is None:
        return os.environ[variable].strip() if variable in os.environ else None
    with path.open("rb") as file:
        content = file.read(MAX_TOKEN_BYTES)
    wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace").strip()
