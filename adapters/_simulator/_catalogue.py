"""The built-in crystals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from ...monitor._contracts import Axis, Grid
from ...solver._core import (
    BOLTZMANN,
    GRAPHENE_LATTICE,
    WSE2_LATTICE,
    InputError,
    Seed,
    Symmetry,
    Zone,
    crossing_parabolas,
    graphene,
    griewank,
    kink_momentum,
    multi_sinusoid,
    rashba_pair,
    wse2,
)
from ._crystal import Crystal, Pump, Surfaces
from ._excited import HotMetal, PocketCrystal
from ._measured import MeasuredSpecimen
from ._scene import Specimen

_NO_SYMMETRY = Symmetry()
#: In ps, for the samples whose excitation sets in with a pulse.
_DELAYS = Axis(min=-0.8, max=2.4, bins=16)


def square_grid(reach: float, bins: int, low: float, high: float, energy_bins: int) -> Grid:
    k = Axis(min=-reach, max=reach, bins=bins)
    return Grid({"kx": k, "ky": k, "energy": Axis(min=low, max=high, bins=energy_bins)})


def theory(
    dispersion: Surfaces, grid: Grid, flatness: float, offsets: np.ndarray | float = 0.0
) -> Seed:
    """A seed with ``flatness`` times the true bandwidths, each band off by its offset in eV."""
    axes = grid.node_axes[:2]
    bands = dispersion(*np.meshgrid(*axes, indexing="ij"))
    mean = bands.mean(axis=(1, 2), keepdims=True)
    return Seed.of(mean + flatness * (bands - mean) + np.reshape(offsets, (-1, 1, 1)), axes)


def misshapen(seed: Seed, grid: Grid, rms: float, symmetry: Symmetry = _NO_SYMMETRY) -> Seed:
    """``seed`` with a smooth error of ``rms`` eV in each band that no shift or scale undoes."""
    if seed.energy is None:
        raise InputError("a measured cube comes with no theory")
    axes = grid.node_axes[:2]
    k, bands = np.array(np.meshgrid(*axes, indexing="ij")), seed.on(axes)
    errors = _ripples(np.random.default_rng(5), seed.count, (3.0, 6.0), symmetry)
    for band, error in zip(bands, errors(*k / np.abs(k).max()), strict=True):
        undone = np.column_stack([np.ones(band.size), band.ravel()])
        error -= (undone @ np.linalg.lstsq(undone, error.ravel())[0]).reshape(band.shape)
        band += rms * error / error.std()
    return Seed.of(bands, axes)


def _ripples(
    rng: np.random.Generator,
    count: int,
    wavenumbers: tuple[float, float],
    symmetry: Symmetry = _NO_SYMMETRY,
) -> Surfaces:
    """``count`` random smooth surfaces that span -1 to 1 where |kx| and |ky| are below 1."""
    length = rng.uniform(*wavenumbers, (count, 4))
    heading = rng.uniform(0, np.pi, (count, 1)) + np.arange(4) * np.pi / 4
    phase, height = rng.uniform(0, 2 * np.pi, (count, 4)), rng.uniform(0.4, 1, (count, 4))
    waves = np.stack([length * np.cos(heading), length * np.sin(heading), phase, height], -1)
    turns = symmetry.operations()
    waves = np.hstack([np.dstack([waves[..., :2] @ turn, waves[..., 2:]]) for turn in turns])

    def raw(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return np.array([sum(h * np.cos(p * kx + q * ky + f) for p, q, f, h in w) for w in waves])

    sample = raw(*np.mgrid[-1:1:65j, -1:1:65j])
    low, high = sample.min(axis=(1, 2)), sample.max(axis=(1, 2))
    return lambda kx, ky: (2 * (raw(kx, ky).T - low) / (high - low) - 1).T


def three_band_crystal(seed: int = 0, symmetry: Symmetry = _NO_SYMMETRY) -> Crystal:
    """One of a family of crystals, by default without symmetry, on 64 × 64 × 180.

    Three unequal lines 0.15 to 0.25 eV wide, the upper two 0.25 to 0.4 eV apart, with a matrix
    element and 20 % background. The theory is 20 % too flat and up to 0.2 eV off.
    """
    rng = np.random.default_rng([seed, 3])
    shapes, brightness = _ripples(rng, 3, (1.5, 4.0), symmetry), _ripples(rng, 3, (1.0, 2.5))
    top, deep = rng.uniform(-1.0, -0.85), rng.uniform(-2.6, -2.4)
    swing = rng.uniform(0.3, 0.45, 2)

    def dispersion(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        first, gap, third = shapes(kx, ky)
        upper = top + swing[0] * first
        return np.array([upper, upper - 0.325 - 0.075 * gap, deep + swing[1] * third])

    # With equal Gaussian and Lorentzian widths, a Voigt line is 1.638 times as wide as either.
    part = rng.uniform(0.15, 0.25, 3) / 1.638
    grid, heading = square_grid(1.0, 64, -3.6, 0.0, 180), rng.uniform(0, 2 * np.pi)
    return Crystal(
        dispersion,
        grid,
        theory(dispersion, grid, 0.8, rng.uniform(-0.2, 0.2, 3)),
        amplitude=tuple(rng.permutation([1.0, 0.7, 0.5])),
        sigma=tuple(part / 2.3548),
        gamma=tuple(part / 2),
        modulation=lambda kx, ky: 1 + 0.25 * brightness(kx, ky),
        tilt=(0.35 * np.cos(heading), 0.35 * np.sin(heading)),
        background=0.2,
        symmetry=symmetry,
    )


def _square_lattice(middle: float) -> Surfaces:
    """One tight-binding band, 1.8 eV wide about ``middle``."""
    return lambda kx, ky: (middle - 0.45 * (np.cos(2.5 * kx) + np.cos(2.5 * ky)))[None]


def metal_crystal() -> Crystal:
    """An electron pocket that crosses a Fermi edge at 300 K with 1.1 to 1.5 eV Å."""
    dispersion, grid = _square_lattice(0.35), square_grid(1.0, 96, -0.8, 0.3, 110)
    return Crystal(
        dispersion,
        grid,
        misshapen(theory(dispersion, grid, 0.8), grid, 0.02, Symmetry(4)),
        sigma=0.02,
        gamma=0.03,
        tilt=(0.25, 0.1),
        background=0.15,
        fermi_level=0.0,
    )


def pumped(crystal: Crystal, delays: int = 16) -> Crystal:
    """``crystal`` with band 0 dropping 40 meV at time zero, on delays from -0.5 to 1.5 ps."""
    axes = {**crystal.grid.axes, "delay": Axis(min=-0.5, max=1.5, bins=delays)}
    return replace(crystal, grid=Grid(axes), pump=Pump())


def pocket_crystal(seed: int = 0, bins: int = 48) -> PocketCrystal:
    """One of a family of semiconductors on 16 delays of 0.2 ps: a pocket over two valence bands.

    For 1e5 electrons at each delay the pocket adds 7,000 in all, which is 2 % at its peak.
    """
    rng = np.random.default_rng([seed, 4])
    shapes, valley = _ripples(rng, 2, (1.5, 4.0)), rng.uniform(-0.4, 0.4, 2)

    def dispersion(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        first, gap = shapes(kx, ky)
        conduction = 0.4 + 0.6 * (2 - np.cos(2 * (kx - valley[0])) - np.cos(2 * (ky - valley[1])))
        return np.array([conduction, 0.3 * first - 1.0, 0.3 * first - 1.5 - 0.1 * gap])

    grid = square_grid(1.0, bins, -2.4, 1.2, 144)
    return PocketCrystal(
        dispersion,
        Grid({**grid.axes, "delay": _DELAYS}),
        theory(dispersion, grid, 0.95, rng.uniform(-0.1, 0.1, 3)),
        amplitude=(1.0, 1.0, 0.7),
        tilt=(0.25, 0.1),
        background=0.2,
        time_zero=rng.uniform(0.0, 0.2),
        filling=0.024,
        valley=(valley[0], valley[1]),
    )


def hot_metal_crystal() -> HotMetal:
    """An electron pocket at 300 K, which the pump heats by 1,200 K."""
    dispersion, grid = _square_lattice(0.1), square_grid(1.0, 48, -1.4, 0.8, 176)
    return HotMetal(
        dispersion,
        Grid({**grid.axes, "delay": _DELAYS}),
        theory(dispersion, grid, 0.9, 0.04),
        background=0.3,
        fermi_level=0.0,
        lifetime=0.8,
    )


def wse2_crystal(bands: int = 4, grid: Grid | None = None) -> Crystal:
    """The top ``bands`` (up to 14) of a WSe2-like crystal. The theory is 10 % too flat."""
    dispersion = partial(wse2, count=bands)
    if grid is None:
        low = round(float(dispersion(*np.mgrid[0:1.3:20j, 0:1.3:20j]).min()) - 0.6, 1)
        grid = square_grid(1.6, 80, low, 0.0, round(-low / 0.02))
    number = np.arange(bands)

    def modulation(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return np.array([1 + 0.3 * np.cos(1.6 * np.hypot(kx, ky) + 2.1 * n) for n in number])

    return Crystal(
        dispersion,
        grid,
        theory(dispersion, grid, 0.9, 0.08 + 0.04 * np.cos(2.4 * number)),
        amplitude=tuple(0.8 + 0.2 * np.cos(1.9 * number)),
        sigma=0.035,
        gamma=tuple(0.035 + 0.002 * number),
        modulation=modulation,
        tilt=(0.25, 0.1),
        background=0.15,
        symmetry=Symmetry(6, mirror=True),
        zone=Zone("hexagon", WSE2_LATTICE),
    )


def full_size_crystal() -> Crystal:
    """All 14 WSe2-like bands on 256 × 256 × 470."""
    return wse2_crystal(14, square_grid(1.9, 256, -8.0, 0.45, 470))


def cut_grid(low_k: float, high_k: float, bins: int, low: float, high: float, step: float) -> Grid:
    """A cut along kx: a grid with a single ky bin, and energy bins ``step`` eV wide."""
    count = round((high - low) / step)
    k, row = Axis(min=low_k, max=high_k, bins=bins), Axis(min=-0.01, max=0.01, bins=1)
    return Grid({"kx": k, "ky": row, "energy": Axis(min=low, max=low + count * step, bins=count)})


def multi_sinusoid_crystal() -> Crystal:
    grid = cut_grid(-1, 1, 200, -2.0, 0.0, 0.01)
    return Crystal(multi_sinusoid, grid, Seed.of(np.array([-1.0])))


def crossing_parabolas_crystal() -> Crystal:
    """The theory must cross too, or no data could tell a crossing from an avoided one."""
    grid = cut_grid(-1, 1, 200, -2.0, 0.0, 0.01)
    seed = theory(crossing_parabolas, grid, 0.8, np.array([0.05, -0.05]))
    return Crystal(crossing_parabolas, grid, seed)


def rashba_crystal(sigma: float = 0.05, energy_step: float = 0.012) -> Crystal:
    """The Rashba pair at an instrument resolution and an energy bin width, both in eV."""
    grid = cut_grid(-1, 1, 200, -2.4, 0.48, energy_step)
    return Crystal(rashba_pair, grid, theory(rashba_pair, grid, 0.8), sigma=sigma)


def griewank_crystal() -> Crystal:
    grid = square_grid(3.0, 96, -1.6, 1.6, 160)
    return Crystal(griewank, grid, Seed.of(np.array([0.0])), sigma=0.1)


def graphene_crystal() -> Crystal:
    return Crystal(
        graphene,
        square_grid(2.0, 96, -3.6, 3.6, 240),
        Seed.of(np.array([1.5, -1.5])),
        sigma=0.1,
        symmetry=Symmetry(6, mirror=True),
        zone=Zone("hexagon", GRAPHENE_LATTICE),
    )


def kink_scene() -> MeasuredSpecimen:
    """A whole spectral function, since near a kink its peaks in energy are no Voigt lines."""
    grid = cut_grid(-0.3, 0.1, 160, -0.45, 0.05, 0.004)
    k, energy = grid.node_axes[0][:, None, None], grid.energy
    spectrum = (1 / (k - kink_momentum(energy))).imag * expit(-energy / (20 * BOLTZMANN))
    bare = Seed.of(2.5 * k[None, :, :, 0], grid.node_axes)
    return MeasuredSpecimen(grid, np.cumsum(spectrum), bare)


MODELS: dict[str, Callable[[], Specimen]] = {
    "wse2": wse2_crystal,
    "wse2-full": full_size_crystal,
    "wse2-pumped": lambda: pumped(wse2_crystal(2, square_grid(1.6, 48, -2.5, 0.0, 125))),
    "three-band": three_band_crystal,
    "three-band-pumped": lambda: pumped(three_band_crystal()),
    "metal": metal_crystal,
    "pocket": pocket_crystal,
    "hot-metal": hot_metal_crystal,
    "multi-sinusoid": multi_sinusoid_crystal,
    "crossing-parabolas": crossing_parabolas_crystal,
    "rashba": rashba_crystal,
    "griewank": griewank_crystal,
    "graphene": graphene_crystal,
    "kink": kink_scene,
}


def model(name: str) -> Specimen:
    """A built-in sample. All but the kink are a `Crystal`."""
    if name.lower() not in MODELS:
        raise InputError(f"unknown model {name!r}; choose from {', '.join(MODELS)}")
    return MODELS[name.lower()]()
