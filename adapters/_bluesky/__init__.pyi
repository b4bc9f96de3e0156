from ._delays import scan_delays as scan_delays
from ._delays import wait_for_time_zero as wait_for_time_zero
from ._device import BandMonitor as BandMonitor
from ._documents import document_publisher as document_publisher
from ._plans import acquire_until as acquire_until
from ._plans import scan_until as scan_until
from ._simulated import SimulatedDetector as SimulatedDetector
from ._suspender import SuspendOnTrouble as SuspendOnTrouble
