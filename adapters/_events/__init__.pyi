from ._binning import bin_files as bin_files
from ._binning import where_events_lie as where_events_lie
from ._files import EventFiles as EventFiles
from ._follow import FolderSource as FolderSource
from ._resuming import After as After
from ._series import bare_config as bare_config
from ._series import read_series as read_series
