"""The passes over voxels, on the CPU and in TensorFlow, and the factorisation that follows them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
