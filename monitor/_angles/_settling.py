"""Completing the geometry from a spectrum, with a note of everything that is assumed."""

from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from ...solver._analysis import edge_curve, shared_edge
from ...solver._core import InputError
from .._contracts import Geometry
from ._roles import POSITIVE, USUAL_WORK_FUNCTION, file_geometry
from ._standard import standard_angles, standard_energy
from ._statistics import counts_per_electron, mirror_line

#: A photon energy that differs by more eV than this was changed; less is the reading's jitter.
_OTHER_PHOTON_ENERGY = 0.1
#: An edge that implies a work function further than this from the usual one is no Fermi edge.
_WORK_FUNCTION_SPREAD = 0.7
#: An image that matches its reflection better than this is worth a hint.
_SYMMETRIC = 0.5


def as_geometry(*layers: Geometry | dict[str, Any] | None) -> Geometry:
    """One section from several, of which the later ones win."""
    merged: dict[str, Any] = {}
    for layer in layers:
        merged |= (
            layer.model_dump(exclude_none=True) if isinstance(layer, Geometry) else layer or {}
        )
    try:
        return Geometry.model_validate(merged)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"geometry.{first['loc'][0]}: {first['msg']}") from None


def settle(spectrum: xr.DataArray, geometry: Geometry, notes: list[str]) -> Geometry:
    """``geometry`` with all that is measured on a standard spectrum, to hold for others like it."""
    if geometry.gold:
        raise InputError("geometry.gold names a file: pass the result of load_geometry instead")
    known, found = as_geometry(file_geometry(spectrum), geometry), dict[str, Any]()
    angles = spectrum["slit_angle"].to_numpy()
    # Slices of a scan of photon energies have their edges at different energies.
    first = spectrum.isel(photon_energy=0) if "photon_energy" in spectrum.dims else spectrum
    image = first.to_numpy().reshape(-1, *first.shape[-2:]).sum(axis=0, dtype=float)
    if known.alpha0 in (None, "mirror"):
        line, match = mirror_line(image, angles)
        found["alpha0"] = round(line, 3) if known.alpha0 else 0.0
        where = f"{found['alpha0']:g}° on the slit" + ", its mirror line" * bool(known.alpha0)
        hint = f" The image is symmetric about {line:.2f}°, which alpha0: mirror would take."
        notes.append(
            f"Normal emission is taken to lie at {where} (geometry.alpha0)."
            + hint * (match > _SYMMETRIC and not known.alpha0)
        )
    if known.fermi_level in (None, "edge"):
        photon = photon_energy(first, known)
        level = _fermi_level(first, image, known, photon, notes)
        found |= {"fermi_level": round(level, 5), "fermi_photon_energy": photon}
    if known.counts_per_electron is None:
        gain = found["counts_per_electron"] = counts_per_electron(spectrum.data)
        if gain != 1:
            notes.append(
                f"By the noise, one electron adds {gain:g} to the intensity "
                "(geometry.counts_per_electron)."
            )
    return as_geometry(geometry, found)


def with_gold(geometry: Geometry, gold: xr.DataArray) -> Geometry:
    """``geometry`` with the Fermi level and curve of a polycrystalline metal, not its file."""
    gold = standard_angles(standard_energy(gold, geometry, []), geometry)
    image = gold.to_numpy().reshape(-1, *gold.shape[-2:]).sum(axis=0, dtype=float)
    terms = edge_curve(gold["energy"].to_numpy(), image, gold["slit_angle"].to_numpy())
    if terms is None:
        raise InputError("no Fermi edge is found along most of the slit")
    level, *curve = terms * scale_sign(gold)
    measured = {"fermi_level": level, "fermi_photon_energy": gold.attrs.get("photon_energy_eV")}
    given = {} if geometry.fermi_level is None else {"fermi_photon_energy": None}
    return as_geometry(measured, given, geometry, {"fermi_curve": curve, "gold": None})


def with_gain(geometry: Geometry, *sweeps: xr.DataArray) -> Geometry:
    """``geometry`` with the gain that two sweeps give, unless it is known or they are no repeat."""
    a, b = (standard_angles(standard_energy(s, geometry, []), geometry) for s in sweeps)
    if a.coords.equals(b.coords) and b.sum() > 0 and not a.equals(b):
        return as_geometry({"counts_per_electron": counts_per_electron(a.data, b.data)}, geometry)
    return geometry


def scale_sign(spectrum: xr.DataArray) -> int:
    """What takes an energy on the file's scale to a standard spectrum's axis, and back."""
    return -1 if spectrum.attrs["energy_scale"] == POSITIVE else 1


def photon_energy(spectrum: xr.DataArray, known: Geometry) -> float | None:
    own = spectrum.coords.get("photon_energy")
    return known.photon_energy if own is None else float(own)


def energies(
    image: xr.DataArray, known: Geometry, notes: list[str], scanned: bool
) -> tuple[np.ndarray, float]:
    """What to add to a standard image's energies for E − E_F, at each angle, and for kinetic ones.

    ``known`` is settled. ``scanned`` says that the image is one of a scan of photon energies.
    """
    scale, photon = image.attrs["energy_scale"], photon_energy(image, known)
    angles, shift = image["slit_angle"].to_numpy(), float(image.coords.get("energy_shift", 0))
    terms = scale_sign(image) * np.array([known.fermi_level, *(known.fermi_curve or ())], float)
    if scale.startswith("kinetic"):
        change = photon - known.fermi_photon_energy if photon and known.fermi_photon_energy else 0
        if scanned and "energy_shift" not in image.coords:
            notes.append("The analyser's energies are taken to have followed the photon energy.")
            shift = change
        if scanned or abs(change) > _OTHER_PHOTON_ENERGY:
            terms[0] += change
        kinetic = shift - (0 if scale == "kinetic" else _work_function(known, notes))
    elif photon is None:
        raise InputError("binding energies need the photon energy; set geometry.photon_energy")
    else:
        kinetic = shift + photon - _work_function(known, notes) - terms[0]
    if (lowest := float(image["energy"][0]) + kinetic) <= 0:
        raise InputError(
            f"kinetic energies from {lowest:.3g} eV cannot turn angles into momenta. Check "
            "geometry.energy_scale, geometry.fermi_level and geometry.photon_energy"
        )
    return shift - np.polynomial.polynomial.polyval(angles, terms), kinetic


def _work_function(known: Geometry, notes: list[str]) -> float:
    if known.work_function is None:
        notes.append(
            f"The work function is taken for {USUAL_WORK_FUNCTION} eV (geometry.work_function)."
        )
    return known.work_function or USUAL_WORK_FUNCTION


def _fermi_level(
    spectrum: xr.DataArray,
    image: np.ndarray,
    known: Geometry,
    photon: float | None,
    notes: list[str],
) -> float:
    """On the file's scale: a binding scale's zero, or else the edge, or else from hν."""
    scale, sign = spectrum.attrs["energy_scale"], scale_sign(spectrum)
    edge = shared_edge(spectrum["energy"].to_numpy(), image)
    seen = f"{sign * edge.level:.4f} ± {edge.level_error:.4f} eV" if edge else ""
    offset = (known.work_function or USUAL_WORK_FUNCTION) if scale == "kinetic" else 0.0
    # Two photons may have been absorbed.
    fits = edge and (
        not photon
        or min(abs(n * photon - offset - edge.level) for n in (1, 2)) < _WORK_FUNCTION_SPREAD
    )
    if edge and (known.fermi_level == "edge" or (fits and scale.startswith("kinetic"))):
        notes.append(
            f"The Fermi level is taken from the spectrum's own edge, at {seen}. If the sample is "
            "no metal, set geometry.fermi_level or geometry.gold."
        )
        return sign * edge.level
    if known.fermi_level == "edge":
        raise InputError("no Fermi edge shows; set geometry.fermi_level to a number, or gold")
    if scale.startswith("kinetic") and not photon:
        notes.append(
            "There is no Fermi edge and no photon energy, so the energies stay kinetic "
            "(geometry.fermi_level, geometry.gold or geometry.photon_energy)."
        )
        return 0.0
    level, source = 0.0, "the zero of the file's binding scale"
    if photon and scale.startswith("kinetic"):
        level = photon - (_work_function(known, notes) if scale == "kinetic" else 0.0)
        source = f"{level:.3f} eV, from the photon energy"
    hint = f" The intensity ends at {seen}, which fermi_level: edge would take." if edge else ""
    notes.append(f"The Fermi level is taken to lie at {source} (geometry.fermi_level).{hint}")
    return level
