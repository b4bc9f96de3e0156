"""Devices, plans and document streams for bluesky and ophyd."""

from importlib.util import find_spec

if not (find_spec("bluesky") and find_spec("ophyd")):
    raise ImportError("this needs bandwatch's bluesky extra: pip install '.[bluesky]'")
