from ._formats import is_spectrum as is_spectrum
from ._series import load_geometry as load_geometry
from ._series import read_any_cube as read_any_cube
from ._series import read_spectrum as read_spectrum
from ._series import spectra_in as spectra_in
