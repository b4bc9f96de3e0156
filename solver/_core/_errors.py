"""The two failures that are no fault of the program."""

from collections.abc import Iterator
from contextlib import contextmanager

#: How the message of `TooFewElectrons` begins for a spectrum without bands. Run files keep it.
NO_BAND = "no band stands out"


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and the cause."""


class TooFewElectrons(InputError):
    """The data cannot support a reconstruction yet. The message says what is missing."""


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Say, once, which file or option a complaint is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {str(error).removeprefix(f'{subject}: ')}") from None
