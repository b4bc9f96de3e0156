"""Turning results into what browsers draw, once for all viewers and off the event loop."""

import asyncio
import json
import logging
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from ....monitor._contracts import MonitorView, Result, Settings
from .._panels import PANELS, Drawing, Panel
from .._view import Choice, Scene, TraceKeeper, describe
from ._html import build_id

logger = logging.getLogger(__name__)

#: Drawings kept of the latest result, for viewers who make the same choices.
SHARED_DRAWINGS = 64
#: How long an answer waits for its panels. Later ones go with a later answer.
PATIENCE_SECONDS = 0.5


class Feed:
    """Only the event loop calls this; its workers read nothing but immutable scenes."""

    def __init__(self, view: MonitorView) -> None:
        self.view = view
        self._history = TraceKeeper(view)
        self._scene: Future[Scene] | None = None
        self._seen: tuple[object, ...] = ()
        self._drawings: OrderedDict[tuple, Future[str]] = OrderedDict()
        self._quick = ThreadPoolExecutor(1, "bandwatch-draw")
        self._slow = ThreadPoolExecutor(1, "bandwatch-preprocess")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for pool in (self._slow, self._quick):
            pool.shutdown(wait=False, cancel_futures=True)

    def drawing(self, panel: Panel, choice: Choice) -> Future[str]:
        """The panel as JSON. The same future comes back for as long as it would look the same."""
        scene = self._present_scene()
        key = (panel.name, *(getattr(choice, name) for name in panel.uses))
        if key not in self._drawings:
            pool = self._slow if panel.is_slow(choice) else self._quick
            self._drawings[key] = pool.submit(_draw, panel, scene, choice)
            if len(self._drawings) > SHARED_DRAWINGS:
                self._drawings.popitem(last=False)
        self._drawings.move_to_end(key)
        return self._drawings[key]

    def keep_up(self) -> None:
        """With nobody watching: read rows before the monitor thins them, and let old results go."""
        epoch, *_ = self._look()
        if self._scene is None:
            self._quick.submit(self._history.update, epoch)

    def _look(self) -> tuple[int, Result | None, Settings, Result | None]:
        view, status = self.view, self.view.status()
        present = status.epoch, view.latest(), view.settings, status.preview
        if present != self._seen:
            self._seen, self._scene = present, None
            self._drawings.clear()
        return present

    def _present_scene(self) -> Future[Scene]:
        (epoch, result, settings, preview), history = self._look(), self._history
        if self._scene is None:
            self._scene = self._quick.submit(
                lambda: Scene(settings, result, history.update(epoch), history.row, preview)
            )
        return self._scene


def _draw(panel: Panel, scene: Future[Scene], choice: Choice) -> str:
    try:
        return panel.render(scene.result(), choice).to_json()
    except Exception as error:  # One broken panel must not blank the others.
        logger.error("the page could not draw its %s panel: %r", panel.name, error)
        logger.debug("the traceback was", exc_info=True)
        return Drawing(note=f"This panel could not be drawn: {error}").to_json()


class Viewer:
    """What one browser has been sent. It has at most one drawing of each panel under way."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._sent: dict[str, Future[str]] = {}
        self._awaited: dict[str, Future[str]] = {}

    async def answer(self, choice: Choice) -> str:
        """The status, and those of the chosen panels that have changed."""
        panels = [PANELS[name] for name in choice.panels if name in PANELS]
        quick = []
        for panel in panels:
            if panel.name in self._awaited:
                continue
            drawing = self._feed.drawing(panel, choice)
            if drawing is not self._sent.get(panel.name):
                self._awaited[panel.name] = drawing
                if not panel.is_slow(choice):
                    quick.append(asyncio.wrap_future(drawing))
        if quick:
            await asyncio.wait(quick, timeout=PATIENCE_SECONDS)

        ready = {name: drawing for name, drawing in self._awaited.items() if drawing.done()}
        self._sent |= ready
        self._awaited = {name: self._awaited[name] for name in self._awaited.keys() - ready}
        parts = {
            "build": json.dumps(build_id()),
            "status": json.dumps(describe(self._feed.view), allow_nan=False),
            "busy": json.dumps(list(self._awaited)),
            "panels": _joined({name: drawing.result() for name, drawing in ready.items()}),
        }
        return _joined(parts)


def _joined(parts: dict[str, str]) -> str:
    """A JSON object of values that are JSON already."""
    return "{" + ",".join(f'"{name}":{text}' for name, text in parts.items()) + "}"
