"""What every part of the solver shares: grids, counts, seeds, fits, geometry and errors."""

import lazy_loader

from ._compiling import prepare_numba

# Every kernel's module is imported after this package.
prepare_numba()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
