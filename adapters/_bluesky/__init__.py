"""Devices, plans and document streams for bluesky and ophyd."""

from importlib.util import find_spec

import lazy_loader

if not (find_spec("bluesky") and find_spec("ophyd")):
    raise ImportError("this needs bandwatch's bluesky extra: pip install '.[bluesky]'")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
