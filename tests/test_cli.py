"""The command, run in this process: every study, its files and its exit codes."""

import csv
import json
import re
import shlex
from pathlib import Path

import matplotlib.image
import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_ext as px
from pp_ext.cli import main
from pp_ext.cli.commands import COMMANDS
from pp_ext.cli.parser import GRIDS, build_parser
from tests.format_checks import DATA
from tests.oracles import reference_runpp

RAW, DYR = (shlex.quote(str(DATA / f"five_bus.{suffix}")) for suffix in ("raw", "dyr"))
NAMES = ["=1+1", "+SUM(A1)", "-2", "@home", "{=A1}", "007", 'a "b", c', "$x^{$ \x1b[2J", "เชียงใหม่"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Give stdout and the lines of stderr, once the exit code is as expected."""

    def run(line, code=0):
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == code, err
        return out, [line for line in err.splitlines() if "compiling" not in line]

    return run


@pytest.fixture
def answer(run):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return lambda line, code=0: json.loads(run(f"{line} --json", code)[0], parse_constant=refuse)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grids")
    net = px.networks.wscc9()
    with pytest.warns(px.NetWarning, match="machine data"):
        px.write_matpower(net, folder / "wscc9.m")
    net.bus["name"] = NAMES
    pp.to_json(net, str(folder / "wscc9.json"))
    return {"json": shlex.quote(str(folder / "wscc9.json")), "matpower": shlex.quote(str(folder / "wscc9.m"))}


def written():
    return sorted(path.name for path in Path().iterdir())


def test_demo(run, tmp_path):
    out, err = run("demo")
    cheapest, secure = map(float, re.findall(r"dispatch: +([\d.]+) \$/h", out))
    assert cheapest == pytest.approx(41117.7, abs=0.05)
    assert cheapest < secure < 1.002 * cheapest
    assert "out of step" in out and "within the limit" in out and "redispatch_mw" in out
    assert str(tmp_path / "pp-ext-demo.png") in out and not err
    assert matplotlib.image.imread("pp-ext-demo.png").std() > 0.05


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"demo"}))
def test_example_in_the_help_runs_and_has_the_tables_that_it_offers(command, run, answer):
    example = run(f"{command} --help")[0].rpartition("pp-ext ")[2]
    offered = getattr(build_parser().parse_args(shlex.split(example)), "tables", [])
    found = answer(example + {"pf": " --pqvsi"}.get(command, ""))
    assert found["status"] == "ok"
    assert sorted(found["tables"]) == sorted(offered)
    assert list(found["tables"])[:1] == offered[:1]
    assert [Path(path).name for path in found["files"]] == written()


def test_examples_in_the_manual_are_understood():
    page = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text(encoding="utf-8")
    lines = re.findall(r"^pp-ext (.*)$", page, re.MULTILINE)
    assert {build_parser().parse_args(shlex.split(line, comments=True)).command for line in lines} == set(COMMANDS)


def test_help_lists_every_bundled_grid():
    assert sorted(GRIDS) == sorted(px.networks.__all__)


@pytest.mark.parametrize(
    ("study", "figure"),
    [
        ("pf", "loss_mw"),
        ("opf", "cost"),
        ("screen", "secure"),
        ("pv", "max_load_factor"),
        ("shed --outage line:9 --min-vm-pu 0.97", "shed_mw"),
        ("wheel --seller 5 --buyer 7", "seller_mw"),
        ("region --source 2,3 --sink 5", "margin_mw"),
    ],
)
def test_every_format_gives_the_same_answer(study, figure, answer, files):
    bundled, *others = (answer(f"{study} {grid}")[figure] for grid in ("wscc9", *files.values()))
    assert bundled > 0
    assert others == pytest.approx([bundled] * 2, rel=1e-5)


@pytest.mark.parametrize(
    "study",
    [
        "pf",
        "opf --min-losses",
        f"fault --bus 2 --dyr {DYR}",
        f"fault --bus all --dyr {DYR}",
        "screen",
        "pv",
        "shed",
        "wheel --seller 2 --buyer 4",
        "wheel --seller 2 --buyer 3-4",
        "region --source 2 --sink 4",
    ],
)
def test_every_study_on_a_psse_file_with_its_files(study, run):
    out, _ = run(f"{study} {RAW} --out tables.xlsx --plot picture.svg")
    assert "Saved the picture" in out
    assert len(pd.read_excel("tables.xlsx")) > 0
    assert "</svg>" in Path("picture.svg").read_text(encoding="utf-8")


def test_missing_data_is_named(run, answer, files):
    assert "add rows to net.poly_cost" in run(f"opf {RAW}", 2)[1][-1]
    assert "--dyr" in run(f"fault {RAW} --bus 2", 2)[1][-1]
    for study in ("fault --bus 9", "opf --fault 9,0.1"):
        assert "add sn_mva, h_s and xds_pu" in run(f"{study} {files['matpower']}", 2)[1][-1]
    assert "add net.poly_cost" in answer("opf ieee24")["warnings"][0]


def test_power_flow_is_pandapowers(run):
    run("pf ieee24 --enforce-q-lims --out bus.csv")
    expected = reference_runpp(px.networks.ieee24(), enforce_q_lims=True, numba=False).res_bus
    assert np.allclose(pd.read_csv("bus.csv", index_col="bus")["vm_pu"], expected["vm_pu"], atol=1e-6)


def test_saved_dispatch_survives_its_fault(answer):
    fault = "--bus 9 --clearing-time-s 0.3 --trip line:3"
    assert not answer(f"fault wscc9 {fault}")["stable"]
    opf = answer("opf wscc9 --fault 9,0.3,line:3 --save-net secure.json")
    assert opf["plain_cost"] == pytest.approx(5296.69, abs=0.01)
    swing = answer(f"fault secure.json {fault} --cct")
    assert swing["max_angle_degree"] == pytest.approx(100, abs=0.1)
    assert swing["cct_s"] == pytest.approx(0.3, abs=1e-3)


def test_least_losses_keeps_the_costs_in_the_saved_net(answer):
    least = answer("opf wscc9 --min-losses --save-net least.json")["cost"]
    assert least < sum(row["p_mw"] for row in answer("opf wscc9")["tables"]["dispatch"]) - 0.1
    assert len(pp.from_json("least.json").poly_cost) == 3


def test_saved_shedding_holds_the_limit(answer):
    answer("shed wscc9 --outage line:9 --min-vm-pu 0.97 --save-net shed.json")
    assert answer("pf shed.json")["min_vm_pu"] == pytest.approx(0.97, abs=5e-4)


def test_selections_and_joint_outages(answer):
    pairs = answer("wheel ieee24 --seller 1 --buyer zone:2,3-5,7")["tables"]["trades"]
    assert [row["buyer"] for row in pairs] == [6, 7, 8, 10, 3, 4, 5]
    outages = answer("screen ieee24 --outage line:1+gen:0 --outage line:2")["tables"]["outages"]
    assert sorted(str(row["index"]) for row in outages) == ["2", "[1, 0]"]


def test_no_answer_exits_with_1_and_writes_nothing(run, answer):
    found = answer("opf wscc9 --max-loading-percent 10 --out dispatch.csv", 1)
    assert found["status"] == "infeasible" and not written()
    assert all(row["value"] > row["limit"] for row in found["violations"]) and found["violations"]
    assert "Violations:" in run("opf wscc9 --max-loading-percent 10", 1)[0]

    net = px.networks.two_bus()
    net.load["p_mw"] = 5.0
    pp.to_json(net, "collapsed.json")
    assert answer("pf collapsed.json", 1)["status"] == "not_converged"


def test_json_has_null_for_nan_and_infinity(answer):
    assert answer("pf two_bus")["max_loading_percent"] is None
    assert answer("fault wscc9 --bus 9 --x-fault-ohm 1e6 --cct --duration-s 0.2")["cct_s"] is None


def test_names_stay_text(run, files):
    for options in ("--out bus.csv", "--out bus.xlsx", "--plot bus.png"):
        run(f"pf {files['json']} {options}")
    with open("bus.csv", encoding="utf-8-sig", newline="") as stream:
        assert [row["name"] for row in csv.DictReader(stream)] == [f"'{name}" for name in NAMES[:4]] + NAMES[4:]
    cells = openpyxl.load_workbook("bus.xlsx")["bus"]["B"][1:]
    assert [(cell.data_type, openpyxl.utils.escape.unescape(cell.value)) for cell in cells] == [("s", n) for n in NAMES]
    out, _ = run(f"pf {files['json']} --table bus")
    assert NAMES[-1] in out and "\x1b" not in out


def test_convert_says_what_is_lost_and_keeps_the_power_flow(run, answer):
    _, err = run("convert wscc9 case.m")
    assert len(err) == 1 and "warning" in err[0] and "machine data" in err[0]
    run("convert case.m case.mat")
    run("convert case.mat case.json")
    assert answer("pf case.json")["loss_mw"] == pytest.approx(answer("pf wscc9")["loss_mw"], abs=1e-6)
    run(f"convert {RAW} psse.json --dyr {DYR}")
    assert answer("fault psse.json --bus 2")["stable"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: COMMAND"),
        ("flow ne39", "invalid choice"),
        ("pf ne38", "did you mean ne39"),
        ("pf missing.json", "cannot be read"),
        ("pf net.p", "never loaded"),
        ("pf net.txt", "is not a pandapower .json"),
        ("pf ne39 --dyr some.dyr", "--dyr goes with"),
        ("pf ne39 --out table.txt", "must end in .csv or .xlsx"),
        ("pf ne39 --table nothing", "invalid choice"),
        ("opf wscc9 --fault 9", "BUS,SECONDS"),
        ("opf wscc9 --min-vm-pu nan", "not a number"),
        ("opf wscc9 --min-vm-pu 1.2 --max-vm-pu 1", "is above"),
        ("opf wscc9 --outage all --outage line:3", "cannot be combined"),
        ("fault wscc9 --bus 99", "does not exist"),
        ("fault wscc9 --bus 9 --clearing-time-s 5", "duration"),
        ("fault wscc9 --bus 8,9 --table angle_degree", "single bus"),
        ("screen wscc9 --outage line3", "such as line:3"),
        ("screen wscc9 --jobs 0", "positive integer"),
        ("shed wscc9 --outage line:77 --out plan.csv", "no line 77"),
        ("wheel wscc9 --seller 5 --buyer 7 --power-factor 2", "power_factor"),
        ("wheel wscc9 --seller 5 --buyer 7,9 --table buses", "single seller"),
        ("region wscc9 --source 2 --sink zone:east", "holds no bus"),
        ("convert wscc9 case.raw", "must end in .json, .m or .mat"),
    ],
)
def test_bad_input_gets_one_line(line, cause, run, answer):
    out, (error,) = run(line, 2)
    assert cause in error and not out and not written()
    assert answer(line, 2)["status"] == "bad_input"


@pytest.mark.parametrize("option", ["--out no/a.csv", "--plot folder.png", "--save-net net.json"])
def test_outputs_are_checked_before_the_study(option, run, monkeypatch):
    Path("folder.png").mkdir()
    Path("net.json").write_text("the input")
    monkeypatch.setitem(COMMANDS, "opf", lambda *_: pytest.fail("the study ran"))
    (error,) = run(f"opf net.json {option}", 2)[1]
    assert "cannot be written" in error or "is the input" in error


@pytest.mark.parametrize(
    ("broken", "error", "code"),
    [
        ("os.fsync", OSError(28, "No space left on device"), 2),
        ("os.fsync", KeyboardInterrupt(), 130),
        ("pp_ext.plotting.overviews.plot_voltages", KeyError("a bug"), 2),
    ],
)
def test_failure_leaves_the_old_file(broken, error, code, run, monkeypatch):
    def fail(*_):
        raise error

    Path("bus.csv").write_text("old")
    monkeypatch.setattr(broken, fail)
    assert len(run("pf two_bus --out bus.csv --plot bus.svg", code)[1]) == 1
    assert written() == ["bus.csv"] and Path("bus.csv").read_text() == "old"


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_only_on_a_terminal(terminal, run, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    assert bool(run("screen wscc9")[1]) == terminal
