"""The HTML of the page and the report, put together from the files in web/."""

import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

import bokeh
from bokeh.document import Document
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from .._panels import PANELS, Theme

_PAGE = files(__name__.rsplit(".", 2)[0])
_FOLDERS = {
    "html": _PAGE / "web" / "templates",
    "css": _PAGE / "web" / "styles",
    "js": _PAGE / "web" / "scripts",
}


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


def page_html(plots: dict[str, Any], control: bool, offer_sign_in: bool) -> str:
    """The page holds nothing of any run: all of that comes over the websocket."""
    return render(
        "page.html", plots=plots, control=control, offer_sign_in=offer_sign_in, build=build_id()
    )


def login_html(status: int) -> str:
    return render("login.html", status=status)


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
    for folder in (_PAGE / "_server", _PAGE / "_panels", _PAGE / "_view", *_FOLDERS.values()):
        for file in sorted(folder.iterdir(), key=lambda file: file.name):
            if file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _read(name: str) -> str:
    return (_FOLDERS[name.rpartition(".")[2]] / name).read_text(encoding="utf-8")


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=FunctionLoader(_read), autoescape=True, undefined=StrictUndefined
    )
    # Bokeh defines each model where it first appears, so the order of keys matters.
    templates.policies["json.dumps_kwargs"] = {"sort_keys": False}
    templates.globals |= {"inline": lambda name: Markup(_read(name)), "panels": PANELS}
    return templates
