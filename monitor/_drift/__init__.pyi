from ._delay import delay_response as delay_response
from ._delay import measure_dynamics as measure_dynamics
from ._slices import before_time_zero as before_time_zero
from ._watch import DriftWatch as DriftWatch
from ._watch import Observation as Observation
