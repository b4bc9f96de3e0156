from ._archive import RunArchive as RunArchive
from ._recording import Recorder as Recorder
from ._recording import Recording as Recording
from ._recording import is_recording as is_recording
from ._view import FinishedRun as FinishedRun
from ._view import newest_of_series as newest_of_series
from ._view import open_run as open_run
from ._view import read_resume as read_resume
