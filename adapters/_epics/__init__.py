"""A monitor's readings as EPICS process variables."""

from importlib.util import find_spec

import lazy_loader

if not find_spec("caproto"):
    raise ImportError("this needs bandwatch's epics extra: pip install '.[epics]'")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
