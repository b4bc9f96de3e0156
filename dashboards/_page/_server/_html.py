"""The HTML of the page and the report, put together from the files in web/."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import bokeh
from bokeh.document import Document
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from .._panels import PANELS, Theme

_PAGE = Path(__file__).parents[1]
_LOADER = FileSystemLoader([_PAGE / "web" / name for name in ("templates", "styles", "scripts")])
_TEMPLATES = Environment(
    loader=_LOADER, auto_reload=False, autoescape=True, undefined=StrictUndefined
)
# Bokeh defines each model where it first appears, so the order of keys matters.
_TEMPLATES.policies["json.dumps_kwargs"] = {"sort_keys": False}
_TEMPLATES.globals["panels"] = PANELS
_TEMPLATES.globals["inline"] = lambda name: Markup(_LOADER.get_source(_TEMPLATES, name)[0])


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(**values)


@cache
def empty_plots(theme: Theme) -> dict[str, Any]:
    """A Bokeh document for each panel that has a plot."""
    documents = {}
    for name, panel in PANELS.items():
        if panel.plot:
            document = Document()
            document.add_root(panel.plot(theme))
            documents[name] = document.to_json(deferred=False)
    return documents


@cache
def build_id() -> str:
    """Changes with the page's code, so that a page left open over an upgrade reloads itself."""
    digest = hashlib.sha256(bokeh.__version__.encode())
    for file in sorted(_PAGE.rglob("*")):
        if file.suffix in (".py", ".html", ".css", ".js"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
