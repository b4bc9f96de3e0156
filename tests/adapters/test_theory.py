"""Calculations as their programs write them, and the seeds that come of them."""

import gzip
import json
import shutil
from itertools import product

import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import load_seed, read_bands, read_theory, write_cube
from bandwatch.monitor import Settings
from bandwatch.solver import InputError

HEXAGONAL = np.array([[2.5, 0, 0], [-1.25, 2.5 * 0.75**0.5, 0], [0, 0, 12]])
CUBIC = 3.0 * np.eye(3)
K = {"min": -1.5, "max": 1.5, "bins": 30}
FILES = (
    *("Graphene_hr.dat", "Si2_valence_hr.dat", "Si2_valence_tb.dat", "bn.xml", "pb.bxsf"),
    *("graphene_vasp/EIGENVAL", "graphene_vasp/vasprun.xml", "qe_bands.dat"),
)


@pytest.fixture
def lab(data):
    return data / "labfiles"


def text(*rows):
    return "".join(" ".join(map(str, np.atleast_1d(row))) + "\n" for row in rows)


def triangular(k):
    a, b, _ = 2 * np.pi * np.transpose(k)
    return -np.cos(a) - np.cos(b) - np.cos(a + b)


def orthorhombic(k):
    return np.cos(2 * np.pi * np.asarray(k)) @ [-1.0, -0.5, -0.2]


def eigenval(folder, points, spins, cell, mode="Direct"):
    rows = [[1, 1, 1, len(spins)], [0.1] * 5, 1e-4, "CAR", "42", [8, len(points), 1]]
    for k in points:
        rows += ["", [*np.round(k, 7), 0.1], [1, *(band(k) for band in spins)]]
    (folder / "EIGENVAL").write_text(text(*rows))
    volume = -abs(np.linalg.det(cell))
    atoms = ["Se", 1, "Selective dynamics", mode, "0 0 0 T T F Se"]
    (folder / "POSCAR").write_text(text("", volume, *(cell / 2), *atoms))
    (folder / "OUTCAR").write_text(" E-fermi : 9.0 XC\n E-fermi :  -0.5000     XC(G=0)\n")
    return folder / "EIGENVAL"


def hr(folder):
    """`orthorhombic`, on a cubic lattice."""
    cells = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    hops = [f"{text(r)[:-1]} 1 1 {t} 0.0" for r, t in zip(cells, [-1, -0.5, -0.2] * 2, strict=True)]
    (folder / "a_hr.dat").write_text(text("written today", 1, 6, [2] * 6, *hops))
    cell = ["Begin Unit_Cell_Cart", "Bohr", *(CUBIC / 0.529177211), "End Unit_Cell_Cart"]
    (folder / "a.win").write_text(text("! fermi_energy = 7", "Fermi_Energy : 5.0d-1", *cell))
    return folder / "a_hr.dat"


def seed(bands, low=-9, high=9, **more):
    axes = {"kx": K, "ky": K, "energy": {"min": low, "max": high, "bins": 50}}
    return load_seed(Settings(axes=axes, bands=bands, **more))


def at(found, *k):
    return found.at(np.array(k, float)[:, None], found.axes)[0][:, 0]


@pytest.mark.parametrize("name", FILES)
def test_real_files_give_their_reference_energies(lab, name):
    wanted = json.loads((lab / "expected.json").read_text())[f"theory/{name}"]
    lacking = {
        "Graphene_hr.dat": {"cell": wanted["cell_angstrom"], "fermi_level": -1.2533},
        "qe_bands.dat": {"alat": wanted.get("alat_angstrom"), "fermi_level": 16.8985},
    }
    theory = read_theory(lab / "theory" / name, **lacking.get(name, {}))
    for point in wanted["kpoints"]:
        k = point.get("k_inv_angstrom", point["k_frac"])
        found = theory.energies([k], fractional="k_inv_angstrom" not in point)[0]
        energies = point.get("energies_with_wsvec_eV", point["energies_eV"])
        assert found == pytest.approx(energies, abs=wanted["tolerance_eV"])
    # The .win beside the _tb.dat has the Fermi level that the file lacks.
    assert theory.fermi_level == pytest.approx(wanted["fermi_energy_eV"] or 6.5283, abs=1e-4)


@pytest.mark.parametrize("name", [*FILES, "Si2_valence_wsvec.dat", "qe_bands.dat.gnu"])
def test_a_cut_off_file_is_refused(lab, tmp_path, name):
    whole, part = (lab / "theory" / name).read_bytes(), tmp_path / name.split("/")[-1]
    if "wsvec" in name:
        shutil.copy(lab / "theory/Si2_valence_hr.dat", tmp_path)
    for size in (20, 150, len(whole) // 3, len(whole) * 9 // 10, len(whole.rstrip()) - 25):
        part.write_bytes(whole[:size])
        if "bxsf" not in name or b"END_BANDGRID" not in whole[:size]:
            with pytest.raises(InputError, match="cut off"):
                read_theory(part)


def test_a_gnu_file_cut_between_two_bands_is_refused_or_doubted(lab, tmp_path, caplog):
    whole, part = (lab / "theory/qe_bands.dat.gnu").read_bytes(), tmp_path / "bands.dat.gnu"
    part.write_bytes(whole[: len(whole) // 2].rstrip())
    with pytest.raises(InputError, match="cut off"):
        read_theory(part)
    part.write_bytes(whole[: len(whole) // 2])
    read_theory(part)
    assert "ends after 8 bands" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"),
    [("OUTCAR", " E-fermi : -0.5000 XC\n E-fermi : 12"), ("a.win", "fermi_energy = 6.5")],
)
def test_a_fermi_level_that_is_cut_off_is_refused(tmp_path, name, content):
    line = [(x, 0, 0) for x in (0, 0.1, 0.2)]
    path = hr(tmp_path) if name == "a.win" else eigenval(tmp_path, line, [orthorhombic], CUBIC)
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}: it is cut off in the number"):
        read_theory(path)


def test_a_poscar_cut_in_a_number_with_a_plus_sign_is_refused(lab, tmp_path):
    run = lab / "theory/graphene_vasp"
    (tmp_path / "POSCAR").write_bytes((run / "POSCAR").read_bytes().rstrip()[:-3])
    with pytest.raises(InputError, match="POSCAR: it is cut off in its last number"):
        read_theory(shutil.copy(run / "EIGENVAL", tmp_path))


def test_a_whole_win_may_end_in_its_fermi_level(tmp_path):
    path, win = hr(tmp_path), tmp_path / "a.win"
    win.write_text(win.read_text() + "fermi_energy = 6.5")
    assert read_theory(path).fermi_level == 6.5


@pytest.mark.parametrize(
    "content",
    [
        "title\n90000\n90000\n1 1\n",
        " &plot nbnd=99999, nks=999999999999 /\n 0 0 0\n",
        "BANDGRID_3D\n9 9999 9999 9999\n0 0 0 1 0 0 0 1 0 0 0 1\nBAND: 1\n1 2\nEND_BANDGRID_3D\n",
        "1 1 1 1\n1 1 1 1 1\n1e-4\nCAR\nx\n8 999999 99999\n\n0 0 0 1\n1 -2.0\n",
    ],
)
def test_a_header_that_promises_too_much_is_refused(tmp_path, content):
    (tmp_path / "file").write_text(content)
    with pytest.raises(InputError, match="more than the limit"):
        read_theory(tmp_path / "file")


def test_companions_are_found_in_any_letter_case(lab, tmp_path):
    for name in ("Si2_valence_hr.dat", "Si2_valence_wsvec.dat", "Si2_valence.win"):
        shutil.copy(lab / "theory" / name, tmp_path / (name[:-3] + name[-3:].upper()))
    k = [[0.1, 0.25, 0.4]]
    wanted = read_theory(lab / "theory/Si2_valence_hr.dat").energies(k)
    for file in tmp_path.iterdir():
        assert read_theory(file).energies(k) == pytest.approx(wanted)


def test_what_a_file_lacks_is_asked_for_by_its_key(lab):
    for name, given, key in (
        ("Graphene_hr.dat", {}, "bands.cell"),
        ("Graphene_hr.dat", {"cell": HEXAGONAL.tolist()}, "bands.fermi_level"),
        ("pb.bxsf", {}, "bands.alat"),
        ("qe_bands.dat.gnu", {}, "bands.alat"),
        ("qe_bands.dat", {"alat": 2.45}, "only a path"),
        ("../analysers/erlab_map.h5", {"kz": 1}, "bands.kz is for a calculation"),
    ):
        with pytest.raises(InputError, match=key):
            seed({"seed": lab / "theory" / name, **given})
    with pytest.raises(InputError, match="not on it"):
        read_theory(lab / "theory/qe_bands.dat", alat=2.45).energies([[0.1, 0.2, 0.3]])


def test_irreducible_points_of_two_spins_are_unfolded(tmp_path):
    wedge = [(i / 12, j / 12, 0) for i in range(7) for j in range(i + 1) if 2 * i + j <= 12]
    theory = read_theory(eigenval(tmp_path, wedge, [triangular, lambda k: 9], HEXAGONAL))
    k = np.random.default_rng(0).uniform(-3, 3, (50, 3))
    wanted = np.column_stack([triangular(k @ HEXAGONAL.T / (2 * np.pi)), np.full(50, 9)])
    assert theory.energies(k) == pytest.approx(wanted, abs=2e-3)
    assert theory.fermi_level == -0.5


def test_a_shifted_mesh_keeps_less_symmetry_than_its_atoms_have(tmp_path):
    half = [k for k in product(np.arange(-7, 8, 2) / 16, repeat=3) if k[2] > 0]
    theory = read_theory(eigenval(tmp_path, half, [orthorhombic], CUBIC, "Cartesian"))
    k = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    assert theory.energies(k, True)[:, 0] == pytest.approx(orthorhombic(k), abs=3e-3)


def test_a_patch_seeds_only_where_it_was_calculated(tmp_path):
    patch = [(0.013 + x, y, 0) for x, y in product(np.arange(9) * 0.0171, repeat=2)]
    found = seed({"seed": eigenval(tmp_path, patch, [orthorhombic], CUBIC)})
    wanted = orthorhombic(np.array([0.2, 0.1, 0]) * 3 / (2 * np.pi)) + 0.5
    assert at(found, 0.2, 0.1) == pytest.approx(wanted, abs=3e-3)
    assert found.axes[0].max() < 0.5


@pytest.mark.parametrize("repeats", [0, 1])
def test_a_bxsf_with_or_without_its_end_points(tmp_path, repeats):
    axes = [np.arange(n + repeats) / n for n in (8, 10, 12)]
    values = orthorhombic(np.stack(np.meshgrid(*axes, indexing="ij"), -1) + 0.1) / 13.605693
    head = ["BEGIN_INFO", "Fermi Energy: 0.5", "END_INFO", "BANDGRID_3D_BANDS", 1, values.shape]
    body = [[0.1 / 3] * 3, *np.eye(3) / 3, "BAND: 4", values.ravel(), "END_BANDGRID_3D"]
    (tmp_path / "a.bxsf.gz").write_bytes(gzip.compress(text(*head, *body).encode()))
    theory = read_theory(tmp_path / "a.bxsf.gz", k_unit="2pi/angstrom", energy_unit="Ry")
    k = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    assert theory.energies(k)[:, 0] == pytest.approx(orthorhombic(k * 3 / (2 * np.pi)), abs=3e-3)
    assert theory.fermi_level == pytest.approx(6.80285)


def test_the_plane_follows_the_normal_and_kz(tmp_path):
    found = seed({"seed": hr(tmp_path), "normal": [2, 0, 0], "kz": 0.4, "kx_along": [0, 0, 1]})
    wanted = orthorhombic(np.array([0.4, -0.7, 0.3]) * 3 / (2 * np.pi)) - 0.5
    assert at(found, 0.3, 0.7) == pytest.approx(wanted, abs=1e-4)
    with pytest.raises(InputError, match=r"nearest comes to -2\.2"):
        seed({"seed": tmp_path}, -9, -5)


def test_the_bands_in_range_are_turned_to_fit_the_zone(lab):
    zone = {"shape": "hexagon", "lattice_constant": 2.46, "angle": 10}
    found = seed({"seed": lab / "theory/graphene_vasp"}, -2.5, 1, zone=zone)
    corner = 4 * np.pi / (3 * 2.4410462) * np.exp(1j * np.radians(100))
    assert found.count == 2
    assert at(found, corner.real, corner.imag) == pytest.approx([0, 0], abs=0.01)
    assert at(found, 0, 0) == pytest.approx([2.951, -2.996], abs=0.01)


def test_parabolas_and_cones():
    parabolas = [{"energy": -1, "mass": [1, -2]}, {"energy": -0.2, "k_fermi": 0.5}]
    found = seed({"parabola": parabolas, "cone": {"energy": 1, "velocity": 2, "centre": [0, 1]}})
    wanted = [-1 + 3.81 * (0.09 - 0.08), 0, 1 + 2 * 0.45**0.5, 1 - 2 * 0.45**0.5]
    assert at(found, 0.3, 0.4) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("kind", ["model", "path", "parabola"])
def test_a_cut_is_reconstructed_from(kind, cli, tmp_path):
    k, energy = np.linspace(-0.5, 0.5, 41), np.linspace(-2.8, -0.6, 110)
    band = orthorhombic(np.outer(k * 3 / (2 * np.pi), [1, 0, 0])) - 0.45
    rates = 3 + 60 * np.exp(-0.5 * ((energy - band[:, None]) / 0.06) ** 2)
    counts = np.random.default_rng(0).poisson(rates).astype(float)
    write_cube(tmp_path / "cut.h5", xr.DataArray(counts, {"k": k, "energy": energy}))
    rows = [[x, 0, 0, orthorhombic([x, 0, 0])] for x in np.linspace(0, 0.5, 30)]
    (tmp_path / "bands.dat").write_text(text(" &plot nbnd= 1, nks= 30 /", *rows))
    bands = {
        "model": {"seed": hr(tmp_path).name},
        "path": {"seed": "bands.dat", "alat": 3, "fermi_level": 0.5},
        "parabola": {"parabola": {"energy": -2.2, "mass": 0.95}},
    }[kind]
    (tmp_path / "c.yaml").write_text(json.dumps({"bands": bands}))
    out = tmp_path / "bands.h5"
    cli("reconstruct", tmp_path / "cut.h5", "--config", tmp_path / "c.yaml", "--out", out)
    assert read_bands(out)["energy"][0].to_numpy() == pytest.approx(band, abs=0.015)
