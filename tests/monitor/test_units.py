"""The table of units and energy scales. The readers' tests show that each of them uses it."""

import numpy as np
import pytest

from bandwatch.monitor._contracts import binding_sign, conversion, energy_scale, split_unit
from bandwatch.solver._core import InputError

ANGSTROM = ["1/Å", "1/\u212b", "Å⁻¹", "A^-1", "1/angstrom", r"$\AA^{-1}$", "inv_ang", "A**-1", None]


@pytest.mark.parametrize(
    ("quantity", "units", "two_is"),
    [
        ("momentum", ANGSTROM, 2),
        ("momentum", ["1/nm", "nm-1", "nm^(−1)", "per nanometre"], 0.2),
        ("momentum", ["1/bohr"], 3.779452),
        ("energy", ["eV", "EV", "electron volts", "", " "], 2),
        ("energy", ["meV", "MEV"], 0.002),
        ("energy", ["Ry"], 27.211386),
        ("angle", ["rad", "Radians"], 114.591559),
        ("angle", ["°", "deg", "Degrees"], 2),
        ("delay", ["fs", "femtoseconds"], 0.002),
        ("time", ["µs", "us", "μs"], 2e-6),
        ("temperature", ["°C", "degC", "℃", "Celsius"], 275.15),
    ],
)
def test_spellings(quantity, units, two_is):
    for unit in units:
        assert conversion("it", unit, quantity)(np.array([2])) == pytest.approx(two_is), unit


@pytest.mark.parametrize(
    ("unit", "quantity"),
    [("deg", "momentum"), ("π/a", "momentum"), ("a.u.", "energy"), ("MeV", "energy")],
)
def test_other_units_are_refused_by_name(unit, quantity):
    with pytest.raises(InputError, match=f"the axis is in '{unit}'"):
        conversion("the axis", unit, quantity)


def test_labels_are_split_into_name_and_unit():
    for label in ["kx (1/nm)", "kx[1/nm]", "kx / 1/nm", "kx in 1/nm", "kx_1/nm", "kx, 1/nm"]:
        assert split_unit(label) == ("kx", "1/nm")
    assert split_unit("kx (nm^(-1))") == ("kx", "nm^(-1)")
    assert split_unit("binding_energy_meV") == ("binding_energy", "meV")
    for label in ["E_k", "k_{x}", "State Input", "sample_bias"]:
        assert split_unit(label) == (label, None)


def test_energy_scales():
    for label in ["binding", "Binding Energy [eV]", "E_B", "B.E.", "E_F − E", "energy (binding)"]:
        assert energy_scale(None, "energy", label) == "binding", label
    assert energy_scale("E - E_F (eV)") == "fermi"
    assert energy_scale("Kinetic Energy [eV]") == energy_scale("E_kin") == "kinetic"
    assert energy_scale("energy (eV)", "bin") is None
    assert binding_sign(np.linspace(-0.2, 2, 9)) == -1
    assert binding_sign(np.linspace(-2, 0.2, 9)) == 1
