from ._flight import Flight as Flight
from ._flight import fit_flight as fit_flight
from ._lattice import CrystalLattice as CrystalLattice
from ._lattice import fit_lattice as fit_lattice
