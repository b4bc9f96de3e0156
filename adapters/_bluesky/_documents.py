"""Sending a RunEngine's documents in a form that a monitor can read safely."""

import json
from typing import Any

from bluesky.callbacks.zmq import Publisher


def document_publisher(address: str, **options: Any) -> Publisher:
    """bluesky's ZeroMQ publisher, to the proxy's input ``address``, with JSON and not pickle."""
    return Publisher(address, serializer=_json, **options)


def _json(document: dict[str, Any]) -> bytes:
    # A callback's exception would fail the scan, so what JSON cannot hold goes as text.
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps(document, default=plain, skipkeys=True).encode()
