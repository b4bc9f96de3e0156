from ._display import preprocess_for_display as preprocess_for_display
from ._kernels import choose_backend as choose_backend
from ._tracker import MrfTracker as MrfTracker
