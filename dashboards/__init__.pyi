from ._page import Access as Access
from ._page import PageServer as PageServer
from ._reports import plot_bands as plot_bands
from ._reports import plot_comparison as plot_comparison
