from ._core import InputError as InputError
from ._core import TooFewElectrons as TooFewElectrons
