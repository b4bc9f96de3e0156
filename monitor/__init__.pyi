from ._live import Live as Live
from ._monitor import Monitor as Monitor
from ._settings import Settings as Settings
