from ._binning import bin_files as bin_files
from ._binning import where_events_lie as where_events_lie
from ._files import EventFiles as EventFiles
from ._follow import FolderSource as FolderSource
from ._resuming import After as After
