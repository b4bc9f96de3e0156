from ._series import first_cube as first_cube
from ._series import load_geometry as load_geometry
from ._series import read_any_cube as read_any_cube
from ._series import read_spectrum as read_spectrum
from ._series import spectra_among as spectra_among
from ._sweeps import SweepFolder as SweepFolder
from ._sweeps import Sweeps as Sweeps
