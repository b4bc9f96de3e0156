from ._server import EpicsServer as EpicsServer
