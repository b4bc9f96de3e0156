"""What all adapters share: safe output, folders, text and HDF5 as others save them, loopback."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
