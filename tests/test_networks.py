"""The bundled grids against the figures printed with them."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import pp_ext as px
from tests.format_checks import voltages

# name: buses, lines, transformers, units, load in MW
SIZES = {
    "wscc9": (9, 6, 3, 3, 315.0),
    "ne39": (39, 34, 12, 10, 6150.5),
    "ww6_valve": (6, 11, 0, 3, 210.0),
    "ieee30_pwl": (30, 37, 4, 6, 283.4),
    "ieee30_wheeling": (30, 41, 0, 6, 189.2),
    "ieee24": (24, 33, 5, 11, 2850.0),
    "two_bus": (2, 1, 0, 1, 0.2),
    "ieee118_shedding": (118, 175, 11, 54, 4779.0),
    "thai313": (313, 481, 197, 57, 18445.2),
    "thai313_shedding": (313, 481, 197, 57, 18843.04),
}


def test_every_grid_is_listed():
    assert set(px.networks.__all__) == set(SIZES)


@pytest.mark.parametrize("name", SIZES)
def test_grid_is_numbered_as_its_data(name):
    net = getattr(px.networks, name)()
    buses, lines, trafos, units, load_mw = SIZES[name]
    assert (len(net.line), len(net.trafo), len(net.gen) + len(net.ext_grid)) == (lines, trafos, units)
    assert net.load.p_mw.sum() == pytest.approx(load_mw, abs=0.005)
    assert net.bus.index.tolist() == list(range(1, buses + 1))
    assert sorted([*net.line.index, *net.trafo.index]) == list(range(1, lines + trafos + 1))
    assert net.ext_grid.controllable.all()


@pytest.mark.parametrize(
    "name", [name if name == "ieee30_pwl" else pytest.param(name, marks=pytest.mark.peers) for name in SIZES]
)
def test_grid_survives_json(name):
    net = getattr(px.networks, name)()
    restored = pp.from_json_string(pp.to_json(net))
    assert pp.toolbox.nets_equal(net, restored)
    assert (restored.name, restored.origin) == (name, net.origin)
    assert voltages(restored).abs().between(0.94, 1.09).all()


@pytest.mark.parametrize(
    ("name", "slack_mw", "min_vm_pu", "max_vm_pu"),
    [
        ("wscc9", 71.64, 0.9956, 1.04),
        ("ieee24", 187.246, 0.9779, 1.05),
        ("thai313", 880.72, 0.9812, 1.0584),
        ("thai313_shedding", 1334.38, 0.9482, 1.0666),
        ("two_bus", 0.2, np.sqrt((1 + np.sqrt(1 - 4 * 0.2**2)) / 2), 1.0),
    ],
)
def test_base_case(name, slack_mw, min_vm_pu, max_vm_pu):
    net = getattr(px.networks, name)()
    vm_pu = voltages(net).abs()
    assert net.res_ext_grid.p_mw.item() == pytest.approx(slack_mw, abs=0.005)
    assert (vm_pu.min(), vm_pu.max()) == pytest.approx((min_vm_pu, max_vm_pu), abs=5e-5)


def test_wheeling_grid_has_the_published_losses():
    net = px.networks.ieee30_wheeling()
    voltages(net)
    assert net.res_line.pl_mw.sum() == pytest.approx(6.673, abs=0.002)


@pytest.mark.parametrize("name", SIZES)
def test_each_grid_has_one_kind_of_rating(name):
    net = getattr(px.networks, name)()
    for table in (net.line, net.trafo):
        if len(table) and name.endswith("shedding"):
            assert (table.max_loading_percent == 100).all()
            assert "max_s_mva" not in table
        elif len(table):
            assert "max_loading_percent" not in table
            assert table.max_s_mva.isna().all() == (name in ("ne39", "two_bus", "ww6_valve", "ieee30_pwl"))


def test_loading_refers_to_the_rating():
    net = px.networks.thai313_shedding()
    assert net.line.max_i_ka[238] * np.sqrt(3) * 230 == pytest.approx(310)
    net = px.networks.ne39()
    voltages(net)
    assert net.res_line.loading_percent.isna().all()
    assert net.res_trafo.loading_percent.isna().all()
    assert px.networks.ww6_valve(ratings=True).line.max_s_mva[1] == 40


def test_taps_of_the_118_bus_grid_are_set_on_request():
    assert not px.networks.ieee118_shedding().trafo.tap_pos.any()
    trafo = px.networks.ieee118_shedding(taps=True).trafo
    ratio = 1 + (trafo.tap_pos * trafo.tap_step_percent / 100)
    assert ratio[[8, 36, 51]].tolist() == pytest.approx([0.985, 0.96, 0.935])
    assert trafo.charging_hv_mvar[36] == pytest.approx(10 / 0.96**2)


def test_piecewise_cost_has_the_published_plateaus():
    cost = px.networks.ieee30_pwl().pwl_cost.iloc[0]
    start, end, slope = np.array(cost.points).T
    at_ends = cost.offset_eur + start[0] * slope[0] + np.cumsum((end - start) * slope)
    assert at_ends[[1, 4]] == pytest.approx([308.9078, 676.5953], abs=1e-4)


def test_nets_share_nothing():
    first = px.networks.ieee30_pwl()
    first.pwl_cost.points[0][0][2] = 0.0
    first.std_types["line"].clear()
    second = px.networks.ieee30_pwl()
    assert second.pwl_cost.points[0][0][2] == 8.3781
    assert second.std_types["line"]


@pytest.mark.peers
def test_grids_load_from_a_read_only_install_of_the_sdist(tmp_path):
    root, source, site = Path(__file__).parents[1], tmp_path / "source", tmp_path / "site"
    for folder in ("pp_ext", "networks"):
        shutil.copytree(root / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(root / name, source)

    def setuptools(folder, *command):
        setup = [sys.executable, "-c", "import setuptools; setuptools.setup()"]
        subprocess.run([*setup, *command], cwd=folder, check=True, capture_output=True)

    setuptools(source, "sdist", "--dist-dir", tmp_path)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        sdist.extractall(tmp_path / "sdist", filter="data")
    setuptools(next((tmp_path / "sdist").iterdir()), "build_py", "--build-lib", site)  # what a wheel packs
    for path in site.rglob("*"):
        path.chmod(0o555)
    code = "from pp_ext import networks as n; print(n.__file__, sum(len(getattr(n, g)().bus) for g in n.__all__))"
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.run([sys.executable, "-c", code], cwd=site, env=environment, check=True, capture_output=True)
    for path in site.rglob("*"):
        path.chmod(0o755)
    assert output.stdout.decode().split() == [str(site / "pp_ext/networks.py"), str(sum(s[0] for s in SIZES.values()))]
