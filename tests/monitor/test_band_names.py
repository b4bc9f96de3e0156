"""A band's name follows it from the config into files, tables and figures, and stays text."""

import io

import h5py
import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import load_seed, read_bands, save_bands
from bandwatch.dashboards._reports import plot_bands, plot_comparison, summary
from bandwatch.monitor import Settings, approximate, compare, cut
from bandwatch.monitor._offline import band_labels, label_fit, with_sections
from bandwatch.solver import InputError
from bandwatch.solver._core import BandFit

ODD = r"<b>π*</b> $\nosuch$"
K = np.linspace(-1, 1, 12)


def test_names_follow_their_bands(tmp_path):
    settings = Settings(bands={"energies": [0, -1, -2], "select": [2, 0], "names": {2: ODD}})
    energy = np.array([level - K**2 - K[:, None] ** 2 for level in (-2, 0)])
    fit = BandFit(energy, 0 * energy + 0.01, energy < 9, energy, "refined", "numba")
    save_bands(tmp_path / "b.h5", label_fit(fit, {"kx": K, "ky": K}, settings, None, (2, 0)))
    with h5py.File(tmp_path / "b.h5") as file:
        assert list(file["bands/name"].asstr()) == [ODD, ""]
    bands = read_bands(tmp_path / "b.h5")
    comparison = compare({"a": bands.drop_vars("band_name"), "b": bands})
    for derived in (bands, comparison, approximate(bands, 3), cut(bands, [(0, 0), (1, 0)])):
        assert band_labels(derived) == [ODD, "band 0"]
    assert band_labels(bands.sel(band=[0])) == ["band 0"]
    assert ODD in summary(bands)
    cube = xr.DataArray(np.ones((12, 12, 12)), {"kx": K, "ky": K, "energy": 2 * K})
    for figure in (plot_bands(bands, cube), plot_comparison(comparison)):
        figure.savefig(io.BytesIO(), dpi=20)  # As TeX, the name would raise.


def test_a_list_names_the_selected_bands():
    settings = Settings(bands={"energies": [0, -1, -2], "select": [2, 0], "names": ["a", "b"]})
    assert settings.band_names == {2: "a", 0: "b"}
    assert Settings.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"names": ["a", "a"]}, "same name"),
        ({"names": ["a\nb"]}, "one line"),
        ({"names": ["a", "b", "c"]}, "no band 2"),
        ({"names": ["a", "b"], "select": [1]}, "names has 2"),
    ],
)
def test_bad_names_are_refused(more, cause):
    with pytest.raises(InputError, match=cause):
        load_seed(with_sections(None, {"bands": {"energies": [0, -1], **more}}))
