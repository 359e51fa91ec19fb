"""The package as a stranger installs it, and the pandapower that it asks for."""

import configparser
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

import pandapower
import pytest

import pp_ext as px
from pp_ext.cli import main
from pp_ext.compatibility import NEXT_MAJOR, OLDEST, require_supported_pandapower

ROOT = Path(__file__).parents[1]
LOAD_GRIDS = (
    "import pp_ext as px; print(px.__file__, [len(getattr(px.networks, n)().bus) for n in px.networks.__all__])"
)


@pytest.fixture(scope="module")
def setup():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    return settings["options"]


def test_every_subpackage_is_listed(setup):
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "pp_ext").rglob("*.py")}
    assert found | {"pp_ext.grid_data"} == set(setup["packages"].split())


def test_one_oldest_pandapower(setup):
    oldest = ".".join(map(str, OLDEST))
    assert f"pandapower>={oldest},<{NEXT_MAJOR}" in setup["install_requires"].split()
    assert f"pandapower=={oldest}.0" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("__version__", "2.14.11", "does not work with pandapower 2.14.11"),
        ("__version__", "4.0.0rc1", 'pip install "pandapower>='),
        ("from_json_string", None, "has no from_json_string"),
        ("create_load", lambda net, bus, scaling, controllable: 0, "const_z_p_percent"),
    ],
)
def test_unsupported_pandapower_gives_one_error(name, value, cause, monkeypatch, capsys):
    monkeypatch.setattr(pandapower, name, value)
    require_supported_pandapower.cache_clear()
    with pytest.raises(ImportError, match=cause):
        px.runpp  # noqa: B018
    assert main(["pf", "two_bus"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def run(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def folder():
    """Unlike pytest's own folders, removed even where it is read-only."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture(scope="module")
def sources(folder):
    """What to hand to pip, by route."""
    copy = folder / "source"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist"))
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit --no-gpg-sign -m source"):
        run("git", *command.split(), cwd=copy)
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", copy)
    (wheel,), (archive,) = (folder.glob(f"dist/*.{suffix}") for suffix in ("whl", "tar.gz"))
    return {"wheel": wheel, "sdist": archive, "git": f"git+{copy.as_uri()}"}


def installed(source, place):
    """A new environment that borrows the dependencies of this one, but not its pp_ext. Returns the package's folder."""
    venv.create(place, symlinks=True)
    (packages,) = place.glob("lib/*/site-packages")
    run(sys.executable, "-m", "pip", "--python", place / "bin" / "python", "install", "--no-deps", source, cwd=place)
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return packages / "pp_ext"


@pytest.mark.peers
@pytest.mark.parametrize("route", ["wheel", "sdist", "git"])
def test_install_holds_every_file_and_loads_the_grids(route, sources, folder):
    package = installed(sources[route], folder / route)
    modules = {path.relative_to(folder / "source" / "pp_ext") for path in (folder / "source" / "pp_ext").rglob("*.py")}
    assert {path.relative_to(package) for path in package.rglob("*.py")} == modules
    assert (package / "py.typed").exists()
    assert px.__version__ in run(folder / route / "bin" / "pp-ext", "--version").stdout
    sizes = [len(getattr(px.networks, name)().bus) for name in px.networks.__all__]
    loaded = run(folder / route / "bin" / "python", "-c", LOAD_GRIDS, cwd=folder)
    assert loaded.stdout.strip() == f"{package / '__init__.py'} {sizes}"


@pytest.mark.peers
def test_demo_from_a_read_only_install_compiles_once(sources, folder):
    package, home = installed(sources["wheel"], folder / "read_only"), folder / "home"
    run("chmod", "-R", "a-w", folder / "read_only")
    home.mkdir()
    settings = {"cwd": home, "env": {"HOME": str(home), "PATH": os.environ["PATH"]}}
    # File modes bind root only once it has given up the right to override them.
    bound = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    demo = [*bound, folder / "read_only" / "bin" / "pp-ext", "demo", "--json"]

    first, second = (run(*demo, **settings) for _ in range(2))
    assert first.stderr.count("compiling") == 1 and not second.stderr
    assert json.loads(first.stdout)["plain_cost"] == pytest.approx(41117.7, abs=0.05)
    assert first.stdout == second.stdout and (home / "pp-ext-demo.png").exists()
    assert list(home.rglob("*.nbi")) and not list(package.rglob("*.nbi"))
