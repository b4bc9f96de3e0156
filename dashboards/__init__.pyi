from ._figures import plot_bands as plot_bands
from ._figures import plot_comparison as plot_comparison
from ._page._access import Access as Access
from ._page._server import PageServer as PageServer
