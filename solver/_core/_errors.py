"""The two failures that are no fault of the program."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and the cause."""


class TooFewElectrons(InputError):
    """The data cannot support a reconstruction yet. The message says what is missing."""
