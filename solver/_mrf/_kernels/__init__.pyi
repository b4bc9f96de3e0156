from ._backend import Landscape as Landscape
from ._backend import choose_backend as choose_backend
from ._lattice import Lattice as Lattice
from ._numba import NumbaBackend as NumbaBackend
from ._numba_preprocess import correlate as correlate
from ._recipe import Recipe as Recipe
from ._recipe import filter_matrix as filter_matrix
from ._recipe import gaussian_taps as gaussian_taps
