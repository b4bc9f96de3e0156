"""bandwatch's and sed's configs as people save them, and the examples that ship."""

from contextlib import suppress
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from bandwatch.adapters._config._config import load_settings
from bandwatch.adapters._config._sed_config import load_sed_config
from bandwatch.adapters._io._output import atomic_write, check_output
from bandwatch.solver._core._errors import InputError
from tests.event_samples import MPES, SCALES

EXAMPLES = Path(__file__).parents[2] / "deploy" / "examples"
CLEAN = """\
calibration: sed/config.yaml  # 1/Å
axes:
  kx: {min: -1.9, max: 1.9, bins: 64}
  ky: {min: -1.9, max: 1.9, bins: 64}
  energy:
    min: -8.25
    max: 0.45
    bins: 470
window: {events: 5000000}
bands: {energies: [-0.8, -1.2]}
symmetry: {rotation: 6, mirror: true}
zone: {shape: hexagon, lattice_constant: 3.28}
"""


def saved(folder, content, name="config.yaml"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "letter case": CLEAN.upper().replace("SED/CONFIG.YAML", "sed/config.yaml"),
    "decimal commas": CLEAN.replace("1.9", "1,9").replace("8.25", "8,25").replace(".28", ",28"),
    "exponent": CLEAN.replace("5000000", "5e6"),
    "thousands": CLEAN.replace("5000000", "5,000,000"),
    "leading zero": CLEAN.replace("470", "0470"),
    "typography": CLEAN.replace("-", "−").replace("hexagon", "“hexagon”").replace(", ", ",\xa0"),
    "backslash": CLEAN.replace("sed/", "sed\\"),
    "empty section": CLEAN + "solver:\n",
    "anchors": CLEAN.replace("kx: {", "kx: &k {").replace("ky: {min: -1.9,", "ky: {<<: *k,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(tmp_path, form):
    clean = load_settings(saved(tmp_path, CLEAN))
    assert load_settings(saved(tmp_path, FORMS[form])) == clean
    assert clean.calibration == tmp_path / "sed" / "config.yaml"


LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("window", "windw"), "'windw'; did you mean 'window'"),
        (CLEAN.replace("rotation", "rotaton"), "'symmetry.rotaton'; did you mean 'rotation'"),
        (CLEAN.replace("energy:", "enrgy:"), "'axes.enrgy'; did you mean 'energy'"),
        (CLEAN.replace("hexagon", "hexagonal"), "zone.shape: .* did you mean 'hexagon'"),
        (CLEAN.replace("events: ", "events:"), "a space must follow the colon"),
        (CLEAN + "window: {seconds: 2}", "line 13: the key 'window' is given twice"),
        (CLEAN + "Window: {seconds: 2}", "'window' is given twice"),
        (CLEAN.replace("5000000", "5,000"), "line 9: the comma in 5,000 is ambiguous"),
        (CLEAN.replace("-0.8, -1.2", "-0,8, -1,2"), "line 10: the comma in -0,8 is ambiguous"),
        (CLEAN.replace("    max", "\tmax"), "line 7: tabs and spaces"),
        (CLEAN.replace("0.45", "-9"), "axes.energy: max .* must lie above min"),
        (CLEAN.replace("470", "yes"), "axes.energy.bins: expected a number"),
        (CLEAN.replace("    bins: 470\n", ""), "axes.energy.bins: a value is missing"),
        (CLEAN.replace("64", "60000"), "voxels exceed the limit"),
        (CLEAN.replace("64}", "64"), "line 4: not valid YAML"),
        (yaml.safe_dump(MPES), "this is a sed config"),
        ("# nothing", "empty"),
        ("#" * 1_000_001, "limit of 1,000,000 bytes"),
        ("a: " + "[" * 5000, "limit of 32 levels"),
        ("a: &a [*a]", "limit of 32 levels"),
        (LAUGHS, "limit of 100,000 values"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"config\.yaml: .*{message}"):
        load_settings(saved(tmp_path, content))


METIS = (EXAMPLES / "metis" / "sed.yaml").read_text()


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("tof_binning", "tof_bining", "'dataframe.tof_bining'; did you mean 'tof_binning'"),
        ("  correction:", "  corection:", "did you mean 'correction'"),
        ("    kx_scale:", "    # kx_scale:", "momentum.calibration.kx_scale: a value is missing"),
        ("loader: mpes", "loader: metis", "'metis' is none of generic, mpes, flash, sxp"),
        ("  columns:", "  x_column: X\n  columns:", "mixes keys of sed 0.x"),
        ("rotation_symmetry: 6", "rotation_symmetry: 4", "expected 4 points"),
        ("[306, 343]", "[206, 343]", "do not form a polygon"),
    ],
)
def test_faults_in_a_sed_config_are_named(tmp_path, before, after, message):
    with pytest.raises(InputError, match=rf"config\.yaml: .*{message}"):
        load_sed_config(saved(tmp_path, METIS.replace(before, after)))


def test_a_sed_config_may_differ_in_case_and_hold_unknown_sections(tmp_path):
    text = METIS.replace("energy:", "Energy:").replace("E0", "e0") + "nexus: {reader: mpes}\n"
    found = load_sed_config(saved(tmp_path, text.encode("utf-16")))
    assert found.calibration == load_sed_config(EXAMPLES / "metis" / "sed.yaml").calibration


def test_calibrations_that_sed_saved_beside_the_config_complete_it(tmp_path, caplog):
    saved(tmp_path, yaml.safe_dump(SCALES), "sed_config.yaml")
    given = {"dataframe": {"columns": {}}, "energy": {"calibration": {"E0": 7}}}
    scale = load_sed_config(saved(tmp_path, yaml.safe_dump(given))).calibration.energy
    assert (scale.flight, scale.origin) == ((0.001,), 7)
    assert "fits both" not in caplog.text
    load_sed_config(tmp_path / "sed_config.yaml")
    assert "fits both sed 0.x and 1.x" in caplog.text


@pytest.mark.parametrize(
    ("facility", "raw"), [("metis", "Scan*.h5"), ("flash", "FLASH*.h5"), ("sxp", "RAW*.h5")]
)
def test_each_example_bins_its_facilitys_files(cli, data, tmp_path, facility, raw):
    config = EXAMPLES / facility / "bandwatch.yaml"
    result = cli(
        "bin", *(data / "events").glob(raw), "--config", config, "--out", tmp_path / "c.h5"
    )
    assert result.exit_code == 0, result.output
    assert "miss the grid" not in result.output


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)
READERS = [(load_settings, CLEAN)] + [
    (load_sed_config, path.read_text()) for path in sorted(EXAMPLES.glob("*/sed.yaml"))
]


@settings(max_examples=150)
@given(st.sampled_from(READERS), st.randoms(use_true_random=False), VALUES)
def test_any_value_anywhere_gives_a_config_or_an_input_error(tmp_path_factory, reader, rng, value):
    load, text = reader
    inner = document = yaml.safe_load(text)
    while isinstance(inner[key := rng.choice(list(inner))], dict) and rng.random() < 0.9:
        inner = inner[key]
    inner[key] = value
    with suppress(InputError):
        assert load(saved(tmp_path_factory.getbasetemp(), yaml.safe_dump(document)))


@settings(max_examples=150)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text("{}[]:,&*!|>?-#'\"\\%\t\n\0 9a"))
def test_damaged_text_gives_a_config_or_an_input_error(tmp_path_factory, at, cut, piece):
    with suppress(InputError):
        path = saved(tmp_path_factory.getbasetemp(), CLEAN[:at] + piece + CLEAN[at + cut :])
        assert load_settings(path).version == 1


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = saved(tmp_path, "old")
    with pytest.raises(InputError, match="--overwrite"):
        check_output(path, overwrite=False)
    with pytest.raises(InputError, match="No space left"), atomic_write(path) as draft:
        draft.write_text("half")
        raise OSError(28, "full")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
