"""A job that has a thread of its own."""

import logging
import threading
from typing import Self

log = logging.getLogger(__name__)


class Service:
    """A context in which `_serve` runs. Entering waits until it has started, or raises why not."""

    #: Whatever has stopped the thread.
    _error: Exception | None = None

    def __enter__(self) -> Self:
        self._started, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)
        self._thread.start()
        self._started.wait()
        if self._error:
            raise self._error
        return self

    def __exit__(self, *details: object) -> None:
        self._stop.set()
        self._thread.join()

    def _serve(self) -> None:
        """Set ``_started`` once all is open, and return once ``_stop`` is set."""
        raise NotImplementedError

    def _run(self) -> None:
        try:
            self._serve()
        except Exception as error:
            if self._started.is_set():
                log.exception("The %s has stopped", type(self).__name__)
            self._error = error
            self._started.set()
