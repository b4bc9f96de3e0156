"""The cold start that both methods share: survey, seed alignment and ridge tracing."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
