"""Helpers that several test modules share."""

import os
import threading
import time

import pytest


def missing(reason):
    """Skip for want of something, except in CI, which must have everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def eventually(probe, seconds=120):
    """The first true value of ``probe()``, for state that another thread or process changes."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, "the awaited state never came"
        threading.Event().wait(0.01)
    return value
