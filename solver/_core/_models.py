"""Model dispersions. Each takes kx and ky of one shape in 1/Å and gives (band, *shape) in eV."""

import numpy as np

#: ħ²/2mₑ in eV Å².
FREE_ELECTRON = 3.80998
BOLTZMANN = 8.617333262e-5  # eV/K
WSE2_LATTICE = 3.28  # Å
GRAPHENE_LATTICE = 2.46  # Å


def hexagonal_star(kx: np.ndarray, ky: np.ndarray, length: float, angle: float = 90) -> np.ndarray:
    """The mean of cos(k·R) over six lattice vectors of a length in Å, the first at ``angle``."""
    turns = np.radians(angle + np.array([0, 60, 120]))
    return np.mean([np.cos(length * (kx * np.cos(t) + ky * np.sin(t))) for t in turns], axis=0)


def wse2(kx: np.ndarray, ky: np.ndarray, count: int = 2) -> np.ndarray:
    """Up to 14 valence bands that resemble those of WSe2, with K along ky. No fit to any data.

    The top pair has maxima at Γ and K, a saddle at M, and a spin splitting of 0.43 eV at K.
    Each band is a sum of the first three lattice harmonics, set by its energies at Γ, M and K.
    """
    a = WSE2_LATTICE
    stars = [hexagonal_star(kx, ky, a), hexagonal_star(kx, ky, a * 3**0.5, 0)]
    harmonics = np.array([np.ones_like(stars[0]), *stars])
    at_points = np.array([[1, 1, 1], [1, -1 / 3, -1 / 3], [1, -1 / 2, 1]])  # rows Γ, M, K
    weights = np.linalg.solve(at_points, _WSE2_LEVELS[:count].T).T
    return np.tensordot(weights, harmonics, 1)


_WSE2_LEVELS = np.array(
    [
        (-0.85, -1.62, -0.70),
        (-1.45, -1.92, -1.13),
        (-2.05, -2.35, -2.45),
        (-2.35, -2.68, -2.78),
        (-2.70, -3.05, -3.12),
        (-3.02, -3.48, -3.42),
        (-3.40, -3.85, -3.80),
        (-3.72, -4.25, -4.12),
        (-4.10, -4.62, -4.55),
        (-4.45, -5.05, -4.88),
        (-5.10, -5.42, -5.30),
        (-5.75, -5.80, -5.62),
        (-6.45, -6.22, -6.00),
        (-6.95, -6.60, -6.35),
    ]
)


def multi_sinusoid(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """One wavy band along kx."""
    return (-1 + 0.3 * np.sin(4 * kx) + 0.15 * np.sin(9 * kx + 1) + 0.05 * np.sin(17 * kx))[None]


def crossing_parabolas(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Two parabolas along kx that open in opposite directions and cross twice."""
    return np.array([-0.6 - 0.9 * kx**2, -1.3 + 0.8 * kx**2])


def rashba_pair(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Two equal parabolas along kx, displaced by ±0.15 1/Å, so that they cross at zero."""
    return np.array([-1.6 + (kx - 0.15) ** 2, -1.6 + (kx + 0.15) ** 2])


def griewank(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """The scaled Griewank function of Xian, Stimper et al.: one band with many extrema."""
    return ((kx**2 + ky**2) / 16000 - np.cos(2 * kx) * np.cos(2**0.5 * ky))[None]


def graphene(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """The two tight-binding bands for a hopping of 1 eV. They touch at K, which lies along ky."""
    size = np.sqrt(np.maximum(3 + 6 * hexagonal_star(kx, ky, GRAPHENE_LATTICE), 0))
    return np.array([size, -size])


def kink_momentum(energy: np.ndarray) -> np.ndarray:
    """The complex momentum of a steep band that couples to a phonon of 0.1 eV.

    At each energy the spectral function is a Lorentzian in k. The real part is its centre, and
    the imaginary part its half width.
    """
    phonon, coupling, damping, impurities, velocity = 0.1, 1.0, 0.012, 0.025, 2.5
    z = energy + 1j * damping
    self_energy = coupling * phonon / 2 * (np.log(phonon - z) - np.log(phonon + z))
    return (energy - self_energy + 1j * impurities) / velocity
