"""MkDocs hooks for what the manual takes from the code: config keys, API, and the notebook."""

import dataclasses
import importlib
import inspect
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bandwatch.monitor import Settings

PACKAGES = ("monitor", "adapters", "dashboards", "solver")


def api() -> str:
    lines = []
    for package in PACKAGES:
        module = importlib.import_module(f"bandwatch.{package}")
        lines.append(f"## {module.__name__}")
        for name in sorted(module.__all__):
            # The exports are lazy, so mkdocstrings finds a name only where it is defined.
            value = getattr(module, name)
            if typing.get_origin(value):
                kinds = ", ".join(
                    f"`{part.__name__}`" for part in _parts(value) if isinstance(part, type)
                )
                lines.append(f"### `{name}`\n\nAny of {kinds}.")
            else:
                lines.append(f"::: {value.__module__}.{name}")
    return "\n\n".join(lines)


def config() -> str:
    return "\n".join(_tables(Settings, ""))


def _tables(section: type, prefix: str) -> Iterator[str]:
    """A table of one section's keys, and then those of the sections within it."""
    yield f"\n## `{prefix[:-1]}`\n" if prefix else "\n## Top level\n"
    if prefix:
        yield inspect.cleandoc(section.__doc__ or "") + "\n"
    yield "| Key | Default | Meaning |\n|---|---|---|"
    hints, comments, inner = typing.get_type_hints(section), _comments(section), {}
    for key, default in _defaults(section).items():
        parts = list(_parts(hints[key]))
        meaning = comments.get(key, "")
        if choices := [f"`{part}`" for part in parts if isinstance(part, str | int)]:
            meaning += f" Choices: {', '.join(choices)}."
        for part in filter(_is_section, parts):
            inner[f"{prefix}{key}{'.NAME' * (typing.get_origin(hints[key]) is dict)}."] = part
            meaning += " Its keys are below."
        yield f"| `{key}` | {default} | {meaning.strip()} |"
    for path, part in inner.items():
        yield from _tables(part, path)


def _is_section(kind: Any) -> bool:
    return isinstance(kind, type) and (
        issubclass(kind, BaseModel) or dataclasses.is_dataclass(kind)
    )


def _parts(hint: Any) -> Iterator[Any]:
    """The types and literal values that an annotation is made of."""
    yield hint
    for part in typing.get_args(hint):
        yield from _parts(part)


def _defaults(section: type) -> dict[str, str]:
    if issubclass(section, BaseModel):
        given = {key: field.default for key, field in section.model_fields.items()}
    else:
        given = {field.name: field.default for field in dataclasses.fields(section)}
    return {
        key: f"`{json.dumps(value)}`" if isinstance(value, int | float | str | tuple) else ""
        for key, value in given.items()
    }


def _comments(section: type) -> dict[str, str]:
    """The "#:" comment above each field, inherited ones included."""
    ours = (kind for kind in section.__mro__ if kind.__module__.startswith("bandwatch"))
    found = re.findall(
        r"((?:^    #: .*\n)+)    (\w+):", "".join(map(inspect.getsource, ours)), re.M
    )
    return {key: " ".join(text.replace("#:", "").split()) for text, key in found}


def notebook(path: Path) -> str:
    cells = [(c["cell_type"], "".join(c["source"])) for c in json.loads(path.read_bytes())["cells"]]
    parts = [text if kind == "markdown" else f"```python\n{text}\n```" for kind, text in cells]
    return "\n\n".join([*parts, f'<a href="{path.name}" download>Download this notebook.</a>'])


def on_files(files: Any, config: Any) -> None:
    """Give each notebook a page."""
    from mkdocs.structure.files import File

    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        page = file.src_uri.removesuffix("ipynb") + "md"
        files.append(File.generated(config, page, content=notebook(Path(file.abs_src_path))))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fill in the generated parts, and lead links to a notebook to its page."""
    parts = {"api": api, "config": config}
    markdown = re.sub(r"<!-- generated: (\w+) -->", lambda found: parts[found[1]](), markdown)
    return markdown.replace(".ipynb)", ".md)")
