"""Analysers' files are read as stored, and their angles become momenta with no count lost."""

import json
import struct
import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import load_settings, read_bands, read_cube, read_spectrum, write_cube
from bandwatch.adapters._analysers import _formats
from bandwatch.monitor import fermi_edge, momenta, to_momentum
from bandwatch.solver import InputError
from tests.analyser_samples import ANGLES, FERMI_LEVEL, KINETIC, TEXT_FORMATS, band, cut, ses_text


@pytest.fixture(scope="module")
def expected(data):
    listed = json.loads((data / "labfiles/expected.json").read_text())
    return {data / "labfiles" / n: facts for n, facts in listed.items() if "axes" in facts}


def test_every_laboratory_file_has_its_reference_values(expected):
    assert len(expected) >= 13
    for path, facts in expected.items():
        spectrum = read_spectrum(path).astype(float)
        assert {*spectrum.dims} == {axis["role"] for axis in facts["axes"]}, path
        assert spectrum.sum() == pytest.approx(facts["total_counts"], rel=1e-6), path
        assert spectrum.energy_scale == facts["energy_scale"], path
        assert spectrum.attrs.get("photon_energy_eV") == pytest.approx(facts["photon_energy_eV"])
        peak = spectrum[spectrum.argmax(...)]
        for axis in facts["axes"]:
            role, centres = axis["role"], spectrum[axis["role"]]
            assert (len(centres), centres.units) == (axis["length"], axis["unit"]), path
            found = [
                centres[0],
                centres[-1],
                (spectrum * centres).sum() / spectrum.sum(),
                peak[role],
            ]
            right = [axis["first"], axis["last"], facts["centroid"][role], facts["max_at"][role]]
            np.testing.assert_allclose(found, right, 0, axis["tolerance"], err_msg=f"{path} {role}")


def test_a_file_that_is_cut_off_is_refused_by_name(expected, tmp_path):
    for path in expected:
        whole, short = path.read_bytes(), tmp_path / path.name
        for length in (0, 3, 100, len(whole) // 3):
            short.write_bytes(whole[:length])
            with pytest.raises(InputError, match=path.name):
                read_spectrum(short)


def test_every_reference_angle_gives_its_momentum(data):
    for row in json.loads((data / "labfiles/angles.json").read_text())["rows"]:
        right = row.pop("kx"), row.pop("ky")
        assert momenta(row.pop("kinetic_energy_eV"), **row) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("suffix", TEXT_FORMATS)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_text_is_read_however_it_was_saved(tmp_path, suffix, encoding, newline):
    path = tmp_path / f"cut{suffix.upper()}"
    path.write_text(TEXT_FORMATS[suffix](cut()), encoding, newline=newline)
    spectrum = read_spectrum(path).transpose("slit_angle", "energy")
    np.testing.assert_array_equal(spectrum, cut())
    np.testing.assert_allclose(spectrum.slit_angle, ANGLES, atol=1e-9)
    np.testing.assert_allclose(spectrum.energy, KINETIC)


@pytest.mark.parametrize("word", ["<i4", "<i8"])
def test_an_mbs_image_is_read_with_either_word(tmp_path, word):
    header = b"Start K.E.\t16.0\r\nStep Size\t0.1\r\nScaleMin\t-1\r\nScaleMult\t2\r\n"
    start = np.array([3, 8, 2, 3], word).tobytes().ljust(32, b"\0")
    image = np.arange(6, dtype="<i4").tobytes()
    (tmp_path / "a.krx").write_bytes(start + image + struct.pack("<I", len(header)) + header)
    assert read_spectrum(tmp_path / "a.krx").sel(slit_angle=1, energy=16.1) == 4


def test_a_zip_that_promises_too_much_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        archive.writestr("Spectrum_a.ini", "width=100000\nheight=100000\ndepth=100")
        archive.writestr("Spectrum_a.bin", "")
    with pytest.raises(InputError, match="beyond the limit of 500,000,000"):
        read_spectrum(tmp_path / "map.zip")


def test_a_site_adds_its_reader_as_an_entry_point(tmp_path, monkeypatch, request):
    (tmp_path / "site_reader.py").write_text(
        "from tests.analyser_samples import cut\nread = lambda path: cut()"
    )
    (info := tmp_path / "site-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site\nVersion: 1")
    (info / "entry_points.txt").write_text("[bandwatch.analysers]\nown = site_reader:read")
    (tmp_path / "a.own").write_text("anything")
    monkeypatch.syspath_prepend(tmp_path)
    _formats._site_readers.cache_clear()
    request.addfinalizer(_formats._site_readers.cache_clear)
    assert read_spectrum(tmp_path / "a.own").dims == ("slit_angle", "energy")


def test_counted_electrons_are_kept_and_stay_poisson():
    cubes = [to_momentum(cut(seed=n), {"fermi_level": FERMI_LEVEL}) for n in range(2)]
    assert cubes[0].sum() == cut().sum()
    a, b = (cube.to_numpy() for cube in cubes)
    assert ((a - b) ** 2).sum() / (a + b).sum() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("configuration", [1, 2, 3, 4])
def test_a_spot_in_a_map_lands_at_its_momentum(configuration):
    geometry = {"configuration": configuration, "xi": 4, "xi0": 1, "delta": 25}
    scan = "deflector [deg]" if configuration > 2 else "beta [deg]"
    axes = {scan: np.arange(0, 12, 0.5), "alpha [deg]": np.arange(-9, 9, 0.5)}
    axes["Kinetic Energy [eV]"] = [19.99, 20, 20.01]
    spot = xr.DataArray(0.0, axes, list(axes))
    spot.loc[8, -5, 20] = 1000
    cube = to_momentum(spot, geometry | {"fermi_level": 20, "counts_per_electron": 2})
    found = [float((cube * cube[k]).sum() / 1000) for k in ("kx", "ky")]
    assert found == pytest.approx(momenta(20, -5, beta=8, **geometry), abs=0.004)


def test_gold_gives_the_fermi_level_and_straightens_the_edge(tmp_path):
    (tmp_path / "gold.txt").write_text(ses_text(cut(400, curve=-5e-4)))
    (tmp_path / "config.yaml").write_text("geometry: {gold: gold.txt}")
    geometry = load_settings(tmp_path / "config.yaml").geometry
    cube = to_momentum(cut(4000, curve=-5e-4, seed=1), geometry)
    for part in (slice(-0.33, -0.25), slice(-0.05, 0.05)):
        edge = fermi_edge(cube.sel(k=part), {"energy_scale": "binding_negative_below_fermi"})
        assert abs(edge.level) < 0.003


@pytest.mark.parametrize(
    ("labels", "key"),
    [
        (("pixel", "Kinetic Energy [eV]"), "degrees_per_pixel"),
        (("angle", "Kinetic Energy [eV]"), "angle_unit"),
        (("angle [deg]", "Kinetic Energy [V]"), "energy_unit"),
        (("angle [deg]", "Energy [eV]"), "energy_scale"),
        (("x", "y"), "axes"),
    ],
)
def test_what_is_unknown_is_an_error_that_names_its_key(labels, key):
    image = xr.DataArray(np.ones((81, 81)), dict(zip(labels, (ANGLES, KINETIC), strict=True)))
    with pytest.raises(InputError, match=f"geometry.{key}"):
        to_momentum(image)


def test_positive_binding_energies_give_the_same_cube():
    image = cut().rename({"Kinetic Energy [eV]": "Binding Energy [meV]"})
    image["Binding Energy [meV]"] = 1000 * (FERMI_LEVEL - KINETIC)
    geometry = {"work_function": 4.4, "counts_per_electron": 2}
    right = to_momentum(cut(), geometry | {"fermi_level": FERMI_LEVEL})
    xr.testing.assert_allclose(to_momentum(image, geometry), right, atol=1e-3)


def test_a_converted_cut_gives_its_band_and_keeps_the_assumptions(cli, tmp_path):
    (tmp_path / "cut.txt").write_text(ses_text(cut()))
    done = cli("convert", tmp_path / "cut.txt", "-g", "flip=alpha", "--out", tmp_path / "cube.h5")
    assert "Fermi edge" in done.output
    cli("reconstruct", tmp_path / "cube.h5", "--energies", -0.5, "--out", tmp_path / "bands.h5")
    bands = read_bands(tmp_path / "bands.h5")
    assert "geometry.alpha0" in bands.assumptions
    assert json.loads(bands.geometry)["fermi_level"] == pytest.approx(FERMI_LEVEL, abs=0.002)
    assert bands.supported.mean() > 0.8
    assert abs(bands.energy - band(bands.k)).where(bands.supported).mean() < 0.005


def test_the_measured_edge_widens_with_temperature(data):
    edge = fermi_edge(read_spectrum(data / "labfiles/analysers/pyarpes_temperature.nc"))
    slope, _ = np.polyfit(edge.temperature**2, edge.kelvin**2, 1)
    assert 0.6 < slope < 1.2


def nxmpes(path, momentum, energy, values=(1.0, 2.0, 3.0)):
    with h5py.File(path, "w") as file:
        file.create_group("entry").attrs["NX_class"] = "NXentry"
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", axes=["x", "energy"])
        group.update(data=np.ones((2, 3)), x=[1.0, 2.0], energy=values)
        group["x"].attrs["units"] = momentum
        group["energy"].attrs.update(energy)
    return path


@pytest.mark.parametrize(
    ("stated", "sign", "right"),
    [
        ({"units": "meV"}, 1, 0.001),
        ({"units": "eV", "type": "binding"}, 1, -1),
        ({"units": "eV", "type": "binding"}, -1, -1),
        ({"long_name": "Binding Energy (meV)"}, 1, -0.001),
        ({"units": "eV", "type": "kinetic"}, 1, 1),
    ],
)
def test_a_cube_is_converted_once_from_the_scale_that_it_states(tmp_path, stated, sign, right):
    cube = read_cube(nxmpes(tmp_path / "a.nxs", "nm^-1", stated, sign * np.arange(1.0, 4)))
    write_cube(tmp_path / "b.h5", cube)
    for one in (cube, read_cube(tmp_path / "b.h5")):
        assert [one.x[0], one.energy[0]] == pytest.approx([0.1, right])


@pytest.mark.parametrize(("momentum", "energy"), [("deg", "eV"), ("mm", "eV"), ("1/Å", "ns")])
def test_a_cube_in_other_quantities_is_refused(tmp_path, momentum, energy):
    with pytest.raises(InputError, match=r"angle in deg|'mm'|'ns'"):
        read_cube(nxmpes(tmp_path / "a.nxs", momentum, {"units": energy}))


def test_an_nxmpes_cut_in_degrees_is_an_analyser_file(tmp_path):
    path = nxmpes(tmp_path / "a.nxs", "deg", {"units": "eV", "type": "kinetic"})
    assert read_spectrum(path).dims == ("slit_angle", "energy")


def test_a_gridded_seed_is_converted_from_the_units_that_it_states(tmp_path):
    with h5py.File(tmp_path / "seed.h5", "w") as file:
        file.update(bands=np.full((1, 2, 3), 500.0), kx=[1.0, 2.0], ky=[1.0, 2.0, 3.0])
        file["bands"].attrs.update(units="meV", type="binding")
        file["kx"].attrs["units"] = "1/nm"
    bands = read_bands(tmp_path / "seed.h5")
    assert [bands.energy[0, 0, 0], bands.kx[0], bands.ky[0]] == pytest.approx([-0.5, 0.1, 1])
    assert (bands.energy.units, bands.kx.units) == ("eV", "1/Å")
