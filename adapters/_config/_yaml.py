"""YAML and JSON configs as plain data, within limits.

Values are built here from PyYAML's nodes, because its own rules take 1e-6 for text and 010 for
eight, and let the second of two equal keys win in silence.
"""

import logging
import re
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import yaml

from ...solver._core import InputError, naming
from .._io import CODE_PAGE, ODD_SPACES, detect_encoding, parse_number, quoted, unix_lines

MAX_CONFIG_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels, counting aliases"

_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null")),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
}
_TYPED = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'"} | dict.fromkeys(ODD_SPACES, " "))

logger = logging.getLogger(__name__)


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's top-level mapping, whose keys are text at every depth."""
    with naming(path):
        try:
            with path.open("rb") as file:
                text = _decode(file.read(MAX_CONFIG_BYTES + 1), path)
        except OSError as error:
            raise InputError(error.strerror) from None
        if (root := _composed(text)) is None or (document := _built(root, count(1))) is None:
            raise InputError("the config is empty")
        if not isinstance(document, dict):
            raise InputError(f"expected lines of 'key: value', found {quoted(document)}")
    return document


def _decode(raw: bytes, path: Path) -> str:
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"larger than the limit of {MAX_CONFIG_BYTES:,} bytes for a config")
    encoding, mark = detect_encoding(raw + b"\n")
    text = unix_lines(raw[mark:].decode(encoding, "replace")).rstrip("\x1a").translate(_TYPED)
    meant = [line for whole in text.split("\n") if (line := whole.partition("#")[0].rstrip())]
    if encoding == CODE_PAGE and "\0" not in text and not all(map(str.isascii, meant)):
        logger.warning("%s is not UTF-8; reading it as Windows-1252", path)
    if {" ", "\t"} <= {line[0] for line in meant} and not text.lstrip().startswith("{"):
        number = text[: max(text.find("\n\t"), 0)].count("\n") + 2
        raise InputError(f"line {number}: tabs and spaces both indent this file; use one kind")
    return re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text).replace("\t", " ")


def _refuse(node: yaml.Node, cause: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {cause}")


def _composed(text: str) -> yaml.Node | None:
    try:
        return yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f"line {mark.line + 1}: " if mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"{line}not valid YAML ({cause[:200]})") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError("not a text file in YAML") from None


def _built(node: yaml.Node, values: Iterator[int], depth: int = 0) -> Any:
    """``values`` counts all that is built from one file."""
    if next(values) > MAX_VALUES:
        raise InputError(f"more than the limit of {MAX_VALUES:,} values, counting aliases")
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, values, depth + 1)
    if isinstance(node, yaml.SequenceNode):
        _refuse_decimal_commas(node)
        return [_built(item, values, depth + 1) for item in node.value]
    return node.value if getattr(node, "style", None) else _scalar(node)


def _mapping(node: yaml.MappingNode, values: Iterator[int], depth: int) -> dict[str, Any]:
    own: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    for key, value in _rejoined(node.value):
        if not isinstance(key, yaml.ScalarNode):
            raise _refuse(key, "a key must be a word")
        name, built = key.value.strip(), _built(value, values, depth)
        if name in own:
            raise _refuse(key, f"the key {quoted(name)} is given twice")
        if name == "<<":
            for part in built if isinstance(built, list) else [built]:
                if not isinstance(part, dict):
                    raise _refuse(key, "<< takes a mapping")
                merged = part | merged
        else:
            own[name] = built
    return merged | own


def _scalar(node: yaml.Node) -> Any:
    if (text := node.value).casefold() in _WORDS:
        return _WORDS[text.casefold()]
    with naming(f"line {node.start_mark.line + 1}"):
        number = parse_number(text)
    return text if number is None else number


def _split_by_comma(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether two values read as one number whose decimal comma YAML took for a separator."""
    return (
        isinstance(left, yaml.ScalarNode)
        and isinstance(right, yaml.ScalarNode)
        and left.end_mark.index + 1 == right.start_mark.index
        and re.fullmatch(r"[-+−]?[\d,]+ \d+([eE][-+]?\d+)?", f"{left.value} {right.value}")
        is not None
    )


def _rejoined(entries: list[tuple[yaml.Node, yaml.Node]]) -> list[tuple[yaml.Node, yaml.Node]]:
    """In {min: -1,9} YAML sees a second key, 9, without a value."""
    joined: list[tuple[yaml.Node, yaml.Node]] = []
    for key, value in entries:
        if joined and value.value == "" and _split_by_comma(left := joined[-1][1], key):
            whole, marks = f"{left.value},{key.value}", (left.start_mark, key.end_mark)
            joined[-1] = joined[-1][0], yaml.ScalarNode(left.tag, whole, *marks)
        else:
            joined.append((key, value))
    return joined


def _refuse_decimal_commas(node: yaml.SequenceNode) -> None:
    """[512,512,300] is three numbers, but [-0,8, -1,2] must not pass for four."""
    pairs = list(pairwise(node.value))
    spaced = any(left.end_mark.index + 1 < right.start_mark.index for left, right in pairs)
    for left, right in pairs:
        if _split_by_comma(left, right) and (
            spaced or left.value == "-0" or re.match(r"0\d", right.value)
        ):
            raise _refuse(
                left,
                f"the comma in {left.value},{right.value} is ambiguous in a list; "
                "write a decimal point, or a space after the comma",
            )
