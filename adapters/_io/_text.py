"""Text as people save it: encodings, numbers and misspelt names."""

import codecs
import difflib
import re
from collections.abc import Iterable

from ...solver._core import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
CODE_PAGE = "cp1252"

#: What word processors and spreadsheets put in place of a minus sign and a space.
MINUS_SIGNS = "−–"
ODD_SPACES = "\u00a0\u202f\u2009"

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,. '’_])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)


def detect_encoding(head: bytes) -> tuple[str, int]:
    """The encoding of a file that begins with ``head``, and the length of its byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le"), 0
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return CODE_PAGE, 0
    return "utf-8", 0


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def parse_number(text: str) -> int | float | None:
    """The number that ``text`` spells, with a decimal point or comma, or None if it is none."""
    text = text.strip().translate(
        {ord(c): "-" for c in MINUS_SIGNS} | {ord(c): " " for c in ODD_SPACES}
    )
    if len(text) > 100:
        return None
    if (grouped := _GROUPED.fullmatch(text)) and (grouped[2] or grouped[3] or grouped[1] != "."):
        if grouped[1] == "," and not (grouped[2] or grouped[3]):
            decimal, whole = text.replace(",", "."), text.replace(",", "")
            raise InputError(f"the comma in {text} is ambiguous; write {decimal} or {whole}")
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def nearest(word: str, choices: Iterable[str], likeness: float = 0.5) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].casefold(), folded, 1, likeness)
    return folded[close[0]] if close else None


def quoted(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
