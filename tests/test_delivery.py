"""What is shipped beside the code: the wheel, deployment files and the runnable example."""

import importlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import typing
import zipfile
from pathlib import Path

import pytest
import yaml

from bandwatch.dashboards._cli import COMMANDS
from bandwatch.dashboards._cli._commands._run import command as run
from tests.support import missing

ROOT = Path(__file__).parents[1]
PACKAGES = ("solver", "monitor", "adapters", "dashboards")


@pytest.mark.slow
def test_the_wheel_holds_every_source_file(tmp_path):
    ignore = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignore)
    wanted = {
        f"bandwatch/{path.relative_to(source)}"
        for package in PACKAGES
        for path in (source / package).rglob("*")
        if path.is_file()
    }
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("bandwatch/")} == wanted


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_exists_and_is_documented(package):
    module = importlib.import_module(f"bandwatch.{package}")
    listed = runpy.run_path(ROOT / "docs/generate.py")["api"]()
    for name in module.__all__:
        value = getattr(module, name)
        assert typing.get_origin(value) or value.__name__ == name
        assert re.search(rf"^(::: .*\.{name}|### `{name}`)$", listed, re.M)


def test_one_script_alone_touches_bokehjs():
    scripts = (ROOT / "dashboards/_page/web").rglob("*.*")
    assert [path.name for path in scripts if re.search(r"Bokeh\.\w", path.read_text())] == [
        "plot.js"
    ]


def test_no_folder_holds_more_than_sixteen_files():
    folders = [path for package in PACKAGES for path in (ROOT / package).glob("**/")]
    sizes = {
        str(folder.relative_to(ROOT)): sum(path.is_file() for path in folder.iterdir())
        for folder in folders
        if folder.name != "__pycache__"
    }
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_help_loads_no_heavy_library():
    program = (
        "import sys\nfrom bandwatch.dashboards._cli import main\n"
        "main(['--help'], standalone_mode=False)\n"
        "print({'numpy', 'numba', 'pydantic', 'bokeh', 'zmq'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.endswith("set()\n")
    assert all(name in output for name in COMMANDS)


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    links = [
        (page, to) for page in pages for to in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert links
    assert [to for page, to in links if not (page.parent / to).exists()] == []


def test_systemd_accepts_the_unit_and_run_accepts_its_options(tmp_path):
    if not shutil.which("systemd-analyze"):
        missing("systemd-analyze is not on the PATH")
    text = (ROOT / "deploy/bandwatch.service").read_text()
    unit = tmp_path / "bandwatch.service"
    unit.write_text(text.replace("/opt/bandwatch/bin/bandwatch", sys.executable))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0
    assert "bandwatch.service" not in checked.stderr
    words = shlex.split(re.search(r"ExecStart=(.*)", text.replace("\\\n", ""))[1])
    assert run.make_context("run", words[2:-1]).params["resume"]


def test_the_compose_file_names_real_options_and_build_targets():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    for service in services.values():
        recipe = (ROOT / service["build"]["dockerfile"]).read_text()
        assert f"AS {service['build']['target']}\n" in recipe
        assert run.make_context("run", service["command"][1:]).params["resume"]
        for line in re.findall(r"^COPY (.*) \S+$", recipe, re.M):
            assert all((ROOT / name).exists() for name in line.split())


def test_the_gpu_image_installs_the_extra_that_brings_cuda():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    stage = (ROOT / "deploy/Containerfile").read_text().partition("AS gpu\n")[2]
    assert "tensorflow[and-cuda]" in extras[re.findall(r"/source\[(\w+)\]", stage)[0]][0]


@pytest.mark.slow
def test_the_example_finds_the_phase_transition():
    example = ROOT / "docs/examples/phase_transition.py"
    output = subprocess.check_output([sys.executable, example], text=True)
    assert "between 130 and 160 K" in output
