"""Calculated bands: the output of Wannier90, VASP and Quantum ESPRESSO, and .bxsf grids."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
