"""The two failures that are no fault of the program."""

#: How the message of `TooFewElectrons` begins for a spectrum without bands. Run files keep it.
NO_BAND = "no band stands out"


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and the cause."""


class TooFewElectrons(InputError):
    """The data cannot support a reconstruction yet. The message says what is missing."""
