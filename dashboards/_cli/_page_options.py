"""The options of every command that serves the page."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ...monitor._contracts import MonitorView
    from .._page import Access, PageServer

DEFAULT_PORT = 5006
MAX_TOKEN_BYTES = 4096
_TOKEN_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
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
        type=_TOKEN_FILE,
        help="A file with the token for viewing; or set BANDWATCH_VIEW_TOKEN.",
    ),
    click.option(
        "--control-token-file",
        type=_TOKEN_FILE,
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

    def server(self, view: "MonitorView", headless: bool = False) -> "PageServer":
        """The page of ``view``, which is served once the result is entered as a context."""
        from .._page import PageServer

        return PageServer(
            view,
            address=self.address,
            port=DEFAULT_PORT if self.port is None else self.port,
            access=self._access(),
            prefix=self.prefix,
            headless=headless,
        )

    def _access(self) -> "Access":
        from .._page import Access

        return Access(
            view_token=_token(self.view_token_file, "BANDWATCH_VIEW_TOKEN"),
            control_token=_token(self.control_token_file, "BANDWATCH_CONTROL_TOKEN"),
            read_only=self.read_only,
            insecure=self.insecure,
            origins=self.origins,
        )


def page_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as one argument, ``page``."""

    @functools.wraps(command)
    def gathered(**values: Any) -> Any:
        page = PageOptions(**{field.name: values.pop(field.name) for field in fields(PageOptions)})
        return command(page=page, **values)

    for option in reversed(_OPTIONS):
        option(gathered)
    return gathered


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
