"""Cubes and seeds in every layout and axis order, and BANDS.h5."""

import json
from itertools import permutations

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from bandwatch.adapters import load_seed, read_bands, read_cube, save_bands, write_cube
from bandwatch.adapters._arrays._bands import stored_bands, write_bands
from bandwatch.monitor import Settings
from bandwatch.monitor._offline import fit_of, label_fit
from bandwatch.monitor._offline._seeding import choose_seed
from bandwatch.solver import InputError
from bandwatch.solver._core._fit import BandFit, Lines

AXES = {"kx": np.linspace(-1, 1, 4), "ky": np.linspace(0, 2, 5), "energy": np.linspace(0, -3, 6)}


def random(**axes):
    values = np.random.default_rng(0).poisson(9, [len(axis) for axis in axes.values()])
    return xr.DataArray(values.astype(np.float32), axes)


CUBE = random(**AXES)
THEORY = random(band=np.arange(3), kx=AXES["kx"], ky=AXES["ky"])


@pytest.fixture
def h5(tmp_path):
    def write(items, attrs=None, **options):
        with h5py.File(tmp_path / "file.h5", "w", **options) as file:
            for name, values in items.items():
                file[name] = np.asarray(values)
            for name, values in (attrs or {}).items():
                file[name].attrs.update(values)
        return tmp_path / "file.h5"

    return write


def mpes_axes(cube):
    return {f"axes/{name.replace('energy', 'E')}": cube[name] for name in cube.dims}


@pytest.mark.parametrize("order", list(permutations(AXES)))
def test_each_layout_in_each_order(h5, order):
    cube = CUBE.transpose(*order)
    sed = {f"axes/ax{i}": cube[name] for i, name in enumerate(order)}
    names = {f"axes/ax{i}": {"name": np.bytes_(name)} for i, name in enumerate(order)}
    nexus = {
        "scan": {"NX_class": "NXentry"},
        "scan/plot": {"NX_class": "NXdata", "signal": "counts", "axes": list(order)},
    }
    for layout in (
        ({"binned/BinnedData": cube, **sed}, names),
        ({"scan/plot/counts": cube, **{f"scan/plot/{n}": a for n, a in AXES.items()}}, nexus),
        ({"binned/V": cube, **mpes_axes(cube)},),
        ({"V": cube, "kx": AXES["kx"][None], "ky": AXES["ky"], "E": AXES["energy"]},),
    ):
        xr.testing.assert_equal(read_cube(h5(*layout)), CUBE)


@pytest.mark.parametrize("split", ["delay", "kx"])
def test_slices_join_in_numeric_order_along_any_axis(h5, split):
    cube = random(**AXES, delay=np.arange(12.0))
    slices = {f"binned/V{i}": cube.isel({split: i}) for i in range(cube.sizes[split])}
    xr.testing.assert_equal(read_cube(h5(slices | mpes_axes(cube))), cube)
    del slices["binned/V2"]
    with pytest.raises(InputError, match="V2 is missing"):
        read_cube(h5(slices | mpes_axes(cube)))


def test_an_order_that_cannot_be_told_must_be_stated(h5):
    cube = random(kx=np.arange(4.0), ky=np.arange(4.0) + 1, energy=-np.arange(4.0))
    path = h5({"binned/V": cube.transpose("energy", "ky", "kx"), **mpes_axes(cube)})
    with pytest.raises(InputError, match=r"file\.h5: the order .* --axes kx,ky,energy"):
        read_cube(path)
    xr.testing.assert_equal(read_cube(path, ["E", "ky", "kx"]), cube)
    with pytest.raises(InputError, match="not kx, ky, z"):
        read_cube(path, ["kx", "ky", "z"])
    fuller = h5({"V": cube, "kx": cube.kx, "ky": cube.ky, "E": cube.energy})
    xr.testing.assert_equal(read_cube(fuller), cube)


def test_a_written_cube_has_seds_layout_and_our_units(tmp_path):
    cube = random(**AXES, delay=np.array([-500.0, 0, 500]))
    cube["delay"].attrs["unit"] = "fs"
    write_cube(tmp_path / "cube.h5", cube.T.assign_attrs(events={"binned": 7}))
    with h5py.File(tmp_path / "cube.h5") as file:
        assert [file[f"axes/ax{i}"].attrs["name"] for i in range(4)] == [*AXES, "delay"]
        assert file["binned/BinnedData"].attrs["units"] == "counts"
        assert file["metadata/events/binned"][()] == 7
    xr.testing.assert_equal(
        read_cube(tmp_path / "cube.h5"), cube.assign_coords(delay=[-0.5, 0, 0.5])
    )
    with pytest.raises(InputError, match="exists"):
        write_cube(tmp_path / "cube.h5", cube)


def test_files_that_sed_and_fuller_wrote(data):
    sed, nexus = (read_cube(data / f"events/mpes_plain_binned.{end}") for end in ("h5", "nxs"))
    xr.testing.assert_equal(sed, nexus)
    assert read_cube(data / "wse2/kpoint_symmetrized.h5").shape == (30, 30, 1024)
    line = read_cube(data / "wse2/hsymline_symmetrized.h5")
    assert line.sizes == {"k": 186, "energy": 500}
    assert line["k"].attrs["labels"] == ["Γ", "M", "K", "Γ"]
    for name, nodes in {
        "kpoint_PBE": (30, 30),
        "hsymline_PBE": (186,),
        "hsymline_LDA": (186,),
    }.items():
        assert read_bands(data / f"wse2/{name}.h5")["energy"].shape == (14, *nodes)
    for name in ("kpoint_LDA_synth_14", "hsymline_LDA_synth_14"):
        with pytest.raises(InputError, match="no bands found"):
            read_bands(data / f"wse2/{name}.h5")


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ({"kx": [1, 2]}, "no binned spectra"),
        ({"V": CUBE, "kx": AXES["kx"], "ky": AXES["ky"]}, r"shaped \(4, 5, 6\)"),
        ({"V": CUBE, "kx": AXES["kx"], "ky": AXES["ky"], "E": [1, 2]}, r"energy \(2\)"),
        ({"V": CUBE, "X": AXES["kx"], "Y": AXES["ky"], "t": AXES["energy"]}, "calibrated"),
        ({"V": CUBE, "kx": [0, 2, 1, 3], "ky": AXES["ky"], "E": AXES["energy"]}, "rise or fall"),
        ({"V": CUBE, "kx": [0, np.nan, 2, 3], "ky": AXES["ky"], "E": AXES["energy"]}, "finite"),
        ({"V": [b"text"]}, "no numbers"),
        ({"binned/BinnedData": CUBE}, "axes are missing"),
    ],
)
def test_a_bad_cube_names_the_file_and_the_cause(h5, items, cause):
    with pytest.raises(InputError, match=rf"file\.h5: .*{cause}"):
        read_cube(h5(items))


@pytest.mark.parametrize("read", [read_cube, read_bands])
def test_missing_foreign_and_cut_off_files(h5, tmp_path, read):
    path = h5({"V": CUBE})
    for content in (path.read_bytes()[:900], b"", b"kx,ky\n1,2\n" * 30):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"file\.h5"):
            read(path)
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.h5")


@pytest.mark.parametrize("order", list(permutations(THEORY.dims)))
def test_theory_in_any_order(h5, order):
    path = h5({"bands": THEORY.transpose(*order), "kx": AXES["kx"], "ky": AXES["ky"]})
    xr.testing.assert_equal(read_bands(path)["energy"], THEORY)


@pytest.mark.parametrize("indexing", ["ij", "xy"])
def test_matlab_meshes_of_either_kind_and_version(h5, tmp_path, indexing):
    theory = THEORY.isel(ky=slice(4))  # Square, so that only the meshes tell kx from ky.
    kx, ky = np.meshgrid(theory.kx, theory.ky, indexing=indexing)
    bands = theory if indexing == "ij" else theory.transpose("band", "ky", "kx")
    arrays = {"kxxsc": kx, "kyysc": ky, "evb": bands.to_numpy()}
    savemat(tmp_path / "old.mat", arrays)
    new = h5({name: array.T for name, array in arrays.items()}, userblock_size=512)
    for path in (tmp_path / "old.mat", new):
        xr.testing.assert_equal(read_bands(path)["energy"], theory)


def test_a_band_that_fuller_reconstructed_and_another_programs_bands(h5):
    axes = {"axes/kx": AXES["kx"], "axes/ky": AXES["ky"]}
    fuller = read_bands(h5({"bands/Eb": THEORY[0], "bands/Einit": THEORY[1], **axes}))
    xr.testing.assert_equal(fuller["energy"], THEORY[:1])
    xr.testing.assert_equal(read_bands(h5({"bands/energy": THEORY, **axes}))["energy"], THEORY)
    with pytest.raises(InputError, match="do not fit together"):
        read_bands(h5({"bands/energy": THEORY[:, 1:], **axes}))
    with pytest.raises(InputError, match="axis kx is missing"):
        read_bands(h5({"bands/energy": THEORY}))


def test_bands_h5_has_the_fixed_layout_and_gives_the_fit_back(tmp_path):
    maps = THEORY.to_numpy().astype(float)
    lines = Lines(maps, np.ones(3), np.ones(3), maps[:2], np.ones((2, 6)), np.ones(6))
    fit = BandFit(maps, maps / 100, maps > 8, maps + 1, "refined", "numba", {"eta": [0.1]}, lines)
    axes, settings = {k: AXES[k] for k in ("kx", "ky")}, Settings(target_mev=3)
    with h5py.File(tmp_path / "bands.h5", "w") as file:
        write_bands(file, label_fit(fit, axes, settings, numbers=(4, 5, 7)))
        assert np.array_equal(file["bands/energy"], maps)
        assert np.array_equal(file["bands/uncertainty"], maps / 100)
        assert np.array_equal(file["axes/ky"], AXES["ky"])
        assert file.attrs["format_version"] == 1
        assert Settings(**json.loads(file.attrs["settings"])) == settings
        back = fit_of(stored_bands(file))
    assert back.tuning == fit.tuning
    assert np.array_equal(back.supported, fit.supported)
    assert np.array_equal(back.lines.background, lines.background)
    bands = read_bands(tmp_path / "bands.h5")
    assert list(bands["band"]) == [4, 5, 7]
    save_bands(tmp_path / "copy.h5", bands)
    xr.testing.assert_identical(read_bands(tmp_path / "copy.h5"), bands)
    with h5py.File(tmp_path / "copy.h5", "a") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"copy\.h5: format version 2 is unknown"):
        read_bands(tmp_path / "copy.h5")


def test_the_config_selects_bands_in_its_own_order(tmp_path):
    save_bands(tmp_path / "seed.h5", THEORY)
    settings = Settings(bands={"seed": tmp_path / "seed.h5", "select": [2, 0]})
    assert np.array_equal(choose_seed(settings, THEORY, None).energy, THEORY[[2, 0]])
    assert np.array_equal(load_seed(settings).energy, THEORY)
    assert list(load_seed(Settings(bands={"energies": [-1, -2]})).energy) == [-1, -2]
    assert load_seed(Settings(bands={"count": 3})).count == 3
    with pytest.raises(InputError, match=r"bands\.select .* 0 to 2"):
        load_seed(Settings(bands={"seed": tmp_path / "seed.h5", "select": [3]}))
    with pytest.raises(InputError, match="no bands to look for"):
        load_seed(Settings())
