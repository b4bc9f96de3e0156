from ._access import Access as Access
from ._html import empty_plots as empty_plots
from ._html import render as render
from ._server import PageServer as PageServer
