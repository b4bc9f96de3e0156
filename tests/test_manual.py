"""The tutorial notebook and the generated reference. `make docs` checks the links."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from bandwatch.adapters import read_bands
from bandwatch.monitor import Settings, fermi_surface

DOCS = Path(__file__).parents[1] / "docs"
NOTEBOOK = DOCS / "tutorial/bands-from-a-file.ipynb"


@pytest.mark.slow
def test_the_tutorial_finds_the_published_fermi_momenta(data, tmp_path):
    import nbclient
    import nbformat

    (tmp_path / "STO_2_0010STO_2_.ibw").symlink_to(data / "labfiles/analysers/bloch_sto.ibw")
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in one for one in shown) == 2
    assert (tmp_path / "bands.png").exists()
    found = np.sort(fermi_surface(read_bands(tmp_path / "bands.h5"))["k"])
    assert found == pytest.approx([-0.207, -0.141, 0.141, 0.207], abs=0.006)


def test_the_notebook_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in json.loads(NOTEBOOK.read_bytes())["cells"])


def test_the_config_reference_has_every_key():
    page = runpy.run_path(DOCS / "generate.py")["config"]()
    schema = Settings.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert [key for key in keys if f"| `{key}` |" not in page] == []
    assert "| `timeout` | `600.0` | Wall-clock seconds" in page


@pytest.mark.parametrize(("page", "folder"), [("solver-map", "solver"), ("design", ".")])
def test_the_files_that_the_maps_name_exist(page, folder):
    text = (DOCS / f"explanation/{page}.md").read_text("utf-8")
    named = re.findall(r"`(\w+/_[a-z_/.]+|_\w+/[a-z_/.]*)`", text)
    assert named
    assert [name for name in named if not (DOCS.parent / folder / name).exists()] == []
