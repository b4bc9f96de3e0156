"""Small spectra as analysers save them."""

import numpy as np
import xarray as xr

ANGLES, KINETIC = np.linspace(-10, 10, 81), np.linspace(15.8, 17.0, 81)
FERMI_LEVEL, WORK_FUNCTION = 16.8, 4.4


def band(k):
    return -0.6 + 2.0 * k**2


def cut(height=40.0, shift=0.0, curve=0.0, seed=0):
    """A parabola on a background that ends at a Fermi edge, as counted electrons."""
    k = -0.5123167 * np.sqrt(KINETIC) * np.sin(np.radians(ANGLES))[:, None]
    energy = KINETIC - FERMI_LEVEL - shift - curve * ANGLES[:, None] ** 2
    line = np.exp(-0.5 * ((energy - band(k)) / 0.05) ** 2)
    mean = height * (0.3 + line) / (1 + np.exp(energy / 0.012))
    return xr.DataArray(
        np.random.default_rng(seed).poisson(mean),
        {"Y-Scale [deg]": ANGLES, "Kinetic Energy [eV]": KINETIC},
        attrs={"Excitation Energy": FERMI_LEVEL + WORK_FUNCTION},
    )


def _row(values):
    return " ".join(f"{value:.5E}" for value in values)


def _parts(image):
    return *(image[dim].to_numpy() for dim in image.dims), image.to_numpy()


def ses_text(image):
    angles, energies, counts = _parts(image)
    lines = ["[Info]", "Number of Regions=1", "", "[Region 1]", "Region Name=cut"]
    for number, (name, axis) in enumerate(
        zip(image.dims[::-1], (energies, angles), strict=True), 1
    ):
        entries = {"name": name, "size": len(axis), "scale": " ".join(f"{x:.5f}" for x in axis)}
        lines += [f"Dimension {number} {key}={value}" for key, value in entries.items()]
    lines += ["", "[Info 1]", *(f"{key}={value}" for key, value in image.attrs.items())]
    lines += ["", "[Data 1]", *map(_row, np.column_stack([energies, counts.T]))]
    return "\n".join(lines) + "\n"


def itx_text(image):
    angles, energies, counts = _parts(image)
    lines = ["IGOR", f"WAVES/S/N=({len(angles)},{len(energies)}) 'cut'", "BEGIN"]
    lines += [*map(_row, counts), "END"]
    lines += [f"X SetScale/I x, {angles[0]}, {angles[-1]}, \"deg (theta_y)\", 'cut'"]
    lines += [f"X SetScale/I y, {energies[0]}, {energies[-1]}, \"eV (Kinetic Energy)\", 'cut'"]
    return "\n".join(lines) + "\n"


def xy_text(image):
    angles, energies, counts = _parts(image)
    lines = ["# Created by: SpecsLab Prodigy", "# Energy Axis: Kinetic Energy", "# Region: cut"]
    lines += [f"# Curves/Scan: {len(angles)}"]
    for angle, curve in zip(angles, counts, strict=True):
        lines += ["", f"# NonEnergyOrdinate: {angle}", "#"]
        lines += map(_row, np.column_stack([energies, curve]))
    return "\n".join(lines) + "\n"


def sp2_text(image):
    angles, energies, counts = _parts(image)
    half = (angles[1] - angles[0]) / 2
    lines = ["P2", f"# X Range = [{energies[0]} .. {energies[-1]}] eV"]
    lines += [f"# Y Range = [{angles[0] - half} .. {angles[-1] + half}] deg"]
    lines += [f"{len(energies)} {len(angles)} {counts.max()}", *map(str, counts.ravel())]
    return "\n".join(lines) + "\n"


TEXT_FORMATS = {".txt": ses_text, ".itx": itx_text, ".xy": xy_text, ".sp2": sp2_text}
