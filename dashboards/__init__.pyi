from ._page._server import PageServer as PageServer
