"""A pandapower JSON file is read as data: nothing that it names is imported or called."""

import copy
import json
import sys

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_ext as px
from pp_ext.formats.pandapower_json import read_json
from tests.format_checks import fuzz
from tests.oracles import reference_runpp
from tests.random_nets import menagerie

FOREIGN = {"_module": "module_of_a_stranger", "_class": "Thing", "_object": "{}"}


@pytest.fixture(scope="module")
def two_bus():
    return json.loads(pp.to_json(px.networks.two_bus()))


@pytest.fixture
def read(tmp_path, monkeypatch):
    (tmp_path / "module_of_a_stranger.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)

    def read(content):
        path = tmp_path / "net.json"
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return read_json(path)

    yield read
    assert "module_of_a_stranger" not in sys.modules


def with_entry(document, name, entry):
    return document | {"_object": document["_object"] | {name: entry}}


def with_cell(document, value, table="bus"):
    entry = copy.deepcopy(document["_object"]["bus"])
    cells = json.loads(entry["_object"])
    cells["data"][0][cells["columns"].index("name")] = value
    return with_entry(document, table, entry | {"_object": json.dumps(cells).replace("_module", r"\u005fmodule")})


@pytest.mark.parametrize("make", [px.networks.ieee30_pwl, lambda: menagerie(1)])
def test_tables_are_those_of_pandapowers_reader(make, read):
    text = pp.to_json(make())
    ours, theirs = read(text), pp.from_json_string(text, convert=True)
    assert ours.keys() == theirs.keys()
    for name, table in theirs.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], table, check_exact=True)


def test_controllers_are_left_out_with_a_warning(read, two_bus):
    net = px.networks.two_bus()
    ConstControl(net, "load", "p_mw", 0)
    for content in (pp.to_json(net), with_cell(two_bus, FOREIGN, "controller")):
        with pytest.warns(px.NetWarning, match="1 in 'controller'"):
            assert read(content).controller.empty


def test_capability_curves_are_kept(read):
    net = px.networks.wscc9()
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 300.0], "q_min_mvar": -2.0, "q_max_mvar": 2.0}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    net.gen = net.gen.assign(
        id_q_capability_characteristic=pd.array([0, 0], "Int64"), curve_style="straightLineYValues"
    )
    create_q_capability_characteristics_object(net)
    loaded = read(pp.to_json(net))
    px.runpp(loaded, enforce_q_lims=True)
    assert loaded.res_gen.q_mvar.abs().tolist() == pytest.approx([2.0, 2.0])
    assert loaded.res_bus.vm_pu.tolist() == pytest.approx(
        reference_runpp(net, enforce_q_lims=True, numba=False).res_bus.vm_pu.tolist()
    )


@pytest.mark.parametrize(
    "named",
    [
        FOREIGN,
        FOREIGN | {"_class": "function", "_object": "Thing"},
        {"_module": "pandas", "_class": "read_pickle", "_object": "missing.p"},
        {"_module": "numpy", "_class": "load", "_object": "missing.npy"},
        {"_module": "builtins", "_class": "tuple", "_object": [FOREIGN]},
        {
            "_module": "pandapower.control.util.characteristic",
            "_class": "Characteristic",
            "_object": json.dumps({"x_vals": FOREIGN}),
        },
    ],
)
def test_foreign_objects_are_refused_wherever_they_stand(named, read, two_bus):
    in_entry = with_entry(two_bus, "notes", {"list": [named]})
    in_old_wrapper = two_bus | {"_object": json.dumps(in_entry["_object"])}
    in_setting = with_entry(two_bus, "bus", two_bus["_object"]["bus"] | {"dtype": named})
    for content in (in_entry, in_entry["_object"], in_old_wrapper, in_setting, with_cell(two_bus, named)):
        with pytest.raises(px.InvalidFile, match="never loaded"):
            read(content)


def test_a_table_cannot_name_another_file_or_steer_its_reader(read, two_bus, tmp_path):
    bus, other = two_bus["_object"]["bus"], tmp_path / "other.json"
    other.write_text(bus["_object"])
    for change, cause in (
        ({"_object": str(other)}, "not held in the file"),
        ({"engine": "pyarrow"}, "unknown setting"),
    ):
        with pytest.raises(px.InvalidFile, match=cause):
            read(with_entry(two_bus, "bus", bus | change))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{\n\n]", "line 3: is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("[1, 2]", "holds no pandapower net"),
        (FOREIGN | {"bus": 1}, "holds no pandapower net"),
        ({"bus": 1}, "not a readable pandapower net"),
    ],
    ids=range(5),
)
def test_what_is_no_net(content, cause, read):
    with pytest.raises(px.InvalidFile, match=cause):
        read(content)


def test_mutations_raise_only_our_error(two_bus, tmp_path):
    fuzz(read_json, tmp_path / "net.json", json.dumps(two_bus, indent=1).encode(), range(10))
