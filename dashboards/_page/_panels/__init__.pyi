from ._drawing import Drawing as Drawing
from ._drawing import Panel as Panel
from ._plots import DARK as DARK
from ._plots import LIGHT as LIGHT
from ._plots import Theme as Theme
from ._registry import PANELS as PANELS
