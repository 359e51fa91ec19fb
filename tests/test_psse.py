import itertools
import re

import numpy as np
import pandapower as pp
import pytest

import pp_ext as px
from tests.format_checks import DATA, SAVED_AS, edited, fuzz, line_of, same_tables, saved, voltages

RAW = (DATA / "five_bus.raw").read_text(encoding="utf-8")
DYR = (DATA / "five_bus.dyr").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def five_bus():
    return px.read_psse(DATA / "five_bus.raw")


@pytest.fixture
def read(tmp_path):
    return lambda raw, dyr=None: px.read_psse(saved(tmp_path / "a.raw", raw), dyr and saved(tmp_path / "a.dyr", dyr))


def before_end_of(section, records, text=RAW):
    return edited(text, f"0 / END OF {section}", f"{records}\n0 / END OF {section}")


def test_records_become_elements(five_bus):
    net = five_bus
    assert (net.f_hz, net.bus.index.tolist()) == (50, [1, 2, 3, 4, 5, 6])
    assert net.bus.loc[1, ["name", "zone", "area_name", "min_vm_pu"]].tolist() == ["Zürich, N/S", 1, "NORTH", 0.92]
    shares = ["const_i_p_percent", "const_z_p_percent", "const_i_q_percent", "const_z_q_percent"]
    assert net.load.loc[0, ["p_mw", "q_mvar", *shares]].tolist() == pytest.approx([100, 20, 30, 20, 30, 20])
    assert net.load.in_service.tolist() == [True, True, False]
    expected = [[4, 0.5, -12], [5, 0, 8], [1, 0.1, 5], [3, 0, -2], [2, 0.1, 0.4]]
    np.testing.assert_allclose(net.shunt[["bus", "p_mw", "q_mvar"]], expected)
    assert net.ext_grid.loc[0, ["vm_pu", "va_degree", "sn_mva"]].tolist() == [1.02, 10, 400]
    assert np.isnan(net.ext_grid.max_q_mvar[0])
    assert net.line.max_i_ka[1] * np.sqrt(3) * 230 == pytest.approx(200)
    assert net.line.max_loading_percent.tolist() == pytest.approx([100, np.nan], nan_ok=True)
    tap = net.trafo.loc[3, ["max_s_mva", "tap_pos", "tap_min", "tap_max", "tap_step_percent"]]
    assert tap.tolist() == pytest.approx([130, 2, -8, 8, 1.25])


@pytest.mark.parametrize(
    ("cw", "cz", "cm", "windings"),
    [(cw, cz, 1 + (cw + cz) % 2, 3) for cw, cz in itertools.product((1, 2, 3), repeat=2)]
    + [(k, k, 2, 2) for k in (1, 2, 3)],
)
def test_every_convention_gives_the_physical_transformer(cw, cz, cm, windings, read):
    """One transformer with resistors as its loads, solved here in kV and ohms as seen from winding 1."""
    bus_kv, nominal_kv, tap_kv = np.array([[220, 110, 20], [230, 115, 21], [236, 112, 21.5]])
    shift, load_mw = np.array([5.0, 0, -30 * (windings == 3)]), np.array([0, 80, 15 * (windings == 3)])
    own_mva = np.array([150, 60, 50])
    z_own = np.array([0.004 + 0.12j, 0.003 + 0.07j, 0.005 + 0.11j])
    loss_mw, exciting_mva = 0.09, 0.6

    z12, z23, z31 = z_own / own_mva
    arms = np.array([z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12]) / 2
    turns = tap_kv * np.exp(1j * np.deg2rad(shift))
    resistors = load_mw / bus_kv**2 * tap_kv**2
    beyond = resistors / (1 + resistors * arms)
    star = bus_kv[0] / turns[0] / (1 + arms[0] * beyond.sum())
    expected = star / (1 + resistors * arms) * turns / bus_kv
    magnetising = (loss_mw + 1j * np.sqrt(exciting_mva**2 - loss_mw**2)) * (bus_kv[0] / nominal_kv[0]) ** 2
    supplied = bus_kv[0] / turns[0] * np.conj(star * beyond.sum()) + magnetising

    windv = {1: tap_kv / bus_kv, 2: tap_kv, 3: tap_kv / nominal_kv}[cw]
    z = {1: z_own * 100 / own_mva, 2: z_own, 3: z_own.real * own_mva * 1e6 + 1j * np.abs(z_own)}[cz]
    mag = (magnetising.real / 100, -magnetising.imag / 100) if cm == 1 else (loss_mw * 1e6, exciting_mva / own_mva[0])
    lines = ["0 100 33", "", "", *(f"{k + 1} 'B' {bus_kv[k]} {1 if k else 3}" for k in range(windings)), "0"]
    lines += [*(f"{k + 1},,,,,,,,,{load_mw[k]}" for k in range(1, windings)), "0", "0", "1", "0", "0"]
    lines += [f"1 2 {3 * (windings == 3)} '1' {cw} {cz} {cm} {mag[0]} {mag[1]}"]
    lines += [" ".join(f"{z[k].real} {z[k].imag} {own_mva[k]}" for k in range(3 if windings == 3 else 1))]
    lines += [*(f"{windv[k]} {nominal_kv[k]} {shift[k]}" for k in range(windings)), "0", "Q"]
    net = read("\n".join(lines))
    px.runpp(net)
    voltage = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    np.testing.assert_allclose(voltage.iloc[1:windings], expected[1:windings], atol=1e-9)
    assert net.res_ext_grid.p_mw[0] + 1j * net.res_ext_grid.q_mvar[0] == pytest.approx(supplied, abs=1e-6)


@pytest.mark.parametrize(("status", "running"), [(0, []), (2, [4, 6]), (3, [4, 5]), (4, [5, 6])])
def test_status_of_three_windings(status, running, read):
    trafo = read(edited(RAW, "'AUTO', 1", f"'AUTO', {status}")).trafo
    assert trafo.index[trafo.in_service].tolist() == [3, *running]


def in_version(version):
    text = edited(RAW, "100.0, 33,", f"100.0, {version},")
    if version == 32:
        return edited(text, "0 / END OF INDUCTION MACHINE DATA\n", "")
    text = "@!IC,SBASE,REV\n" + edited(
        text, "\n\n", "\n\nGENERAL, THRSHZ=0.0001\nRATING, 1, \"RATE1\"\n0\n@! I,'NAME'\n"
    )
    text = edited(text, "0.1, 200.0, 220.0, 240.0,", "0.1, '', 200.0, 220.0, 240.0," + "0," * 9)
    text = edited(text, "BEGIN TRANSFORMER DATA", "BEGIN SYSTEM SWITCHING DEVICE DATA\n0 / END OF SWITCHES")
    text = edited(text, "130.0, 0.0, 0.0, 1, 3,", "130.0," + "0," * 11 + "1, 3," + "0," * (version == 35))
    text = edited(text, "\nQ", "\n0 / END OF SUBSTATION DATA\nQ")
    if version == 35:
        text = edited(edited(text, "1.02, 0, 400.0", "1.02, 0, 0, 400.0"), "1.01, 2, 120.0", "1.01, 2, 0, 120.0")
        text = edited(text, "5, 1, 0, 1, 1.05, 0.95, 0,", "5, '1', 1, 0, 1, 1.05, 0.95, 0, 0,")
    return text


STYLES = {f"version {version}": lambda _, version=version: in_version(version) for version in (32, 34, 35)} | {
    "blanks": lambda text: re.sub(r"(?<![h,]), ", "\t ", text),
    "double quotes": lambda text: text.replace("'", '"'),
    "no comments": lambda text: re.sub(r" / .*", "", text),
    "no Q": lambda text: text.removesuffix("Q\n"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", SAVED_AS | STYLES)
def test_file_as_people_save_it(style, read, five_bus):
    assert same_tables(read((SAVED_AS | STYLES)[style](RAW)), five_bus)


def test_switching_device_and_distributed_generation(read):
    text = before_end_of("SWITCHES", "1, 3, 'S', 0.0", in_version(35))
    net = read(before_end_of("LOAD", "4,'3',1,,,5,1,,,,,,,,2.5,0.5,1", text))
    assert net.sgen[["bus", "p_mw", "q_mvar", "controllable"]].to_numpy().tolist() == [[4, 2.5, 0.5, False]]
    px.runpp(net)
    assert net.res_bus.vm_pu[3] == pytest.approx(1.02, abs=1e-5)


def test_load_with_parts_of_opposite_signs(read):
    net = read(edited(RAW, "40.0, 15.0", "40.0, 15.0, 0, 0, -40.0, 25.0"))
    px.runpp(net)
    drawn = net.res_load[net.load.bus == 4].sum()
    squared = net.res_bus.vm_pu[4] ** 2
    assert (drawn.p_mw, drawn.q_mvar) == pytest.approx((40 - 40 * squared, 15 - 25 * squared))


def test_remote_control_of_a_solved_case_holds_the_terminal_voltage(read):
    text = edited(edited(RAW, "1.01, 2, 120.0", "1.0, 3, 120.0"), "20.0, 2, 1, 1, 1, 1.00", "20.0, 2, 1, 1, 1, 1.04")
    with pytest.warns(px.NetWarning, match="1 remote voltage control"):
        assert read(text).gen.vm_pu[0] == 1.04


def test_equipment_that_is_off_is_counted(read, five_bus):
    text = before_end_of("TWO-TERMINAL", "'LINK', 0, 5.0\n1, 2\n3, 2", before_end_of("FACTS", "'SVC', 3, 0, 0"))
    with pytest.warns(px.NetWarning, match="1 two-terminal DC line out of service, 1 FACTS device"):
        assert same_tables(read(text), five_bus)


def test_machines_with_one_warning(read):
    with pytest.warns(px.NetWarning, match="simplified: 1 GENROU .*left out: 1 SEXS") as caught:
        net = read(RAW, DYR)
    assert len(caught) == 1
    columns = ["sn_mva", "h_s", "damping_pu", "xds_pu", "ra_pu"]
    assert net.ext_grid.loc[0, columns].tolist() == [400, 5.5, 2, 0.3, 0.002]
    assert net.gen.loc[0, columns].tolist() == [120, 3.5, 0.5, 0.31, 0]
    with pytest.warns(px.NetWarning, match="1 GENSAL .*1 running unit without machine data"):
        net = read(RAW, "2,'GENSAL',g1, 5,.05,.1, 4.1,.2, 1.1,.7,.28,.2,.1,0,0/".encode("utf-16"))
    assert net.gen.loc[0, columns].tolist() == [120, 4.1, 0.2, 0.28, 0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100.0, 33", "100.0, 30", "version 30"),
        ("0, 100.0, 33", "1, 100.0, 33", "changes to another case"),
        ("4,'WORKS", "3,'WORKS", "duplicate bus number 3"),
        ("'TOWN        '", "'TOWN", "quote is never closed"),
        ("4,'1 ', 1,,", "9,'1 ', 1,,", "unknown bus 9"),
        ("3, 4, 5,", "3, 4, 8,", "unknown bus 8"),
        ("0.01, 0.09", "0.01", "X .*is missing"),
        ("0.01, 0.09", "0.01, 0.O9", "'0.O9', which is not a number"),
        ("2,'G1'", "1,'1'", "duplicate bus and machine"),
        ("1.01, 2, 120.0", "1.01, 3, 120.0", "remote voltage control of bus 3"),
        ("0,'1 ', 1, 1, 1", "0,'1 ', 4, 1, 1", "CW is 4"),
        ("0.9, 17, 0", "0.9, 17, 2", "impedance correction table 2"),
        ("0 / END OF TWO-T", "'LINK', 1, 5.0\n1, 2\n3, 2\n0 /", "two-terminal DC line 'LINK'"),
        ("0 / END OF VSC", "'V', 1\n1\n3\n0 /", "VSC DC line 'V'"),
        ("0 / END OF MULTI-T", "'M', 3, 3, 2, 1\n0 /", "multi-terminal DC line 'M'"),
        ("0 / END OF FACTS", "'SVC', 3, 0, 1\n0 /", "FACTS device 'SVC'"),
        ("0 / END OF INDUCTION", "4, '1', 1\n0 /", "induction machine '4'"),
    ],
)
def test_bad_record_is_named_with_its_line(old, new, cause, read):
    with pytest.raises(px.InvalidFile, match=rf"a\.raw, line {line_of(RAW, old)}: .*{cause}"):
        read(edited(RAW, old, new))


@pytest.mark.parametrize(
    ("dyr", "cause"),
    [
        (edited(DYR, "'G1'", "'G2'"), "line 2: GENROU for machine 'G2' at bus 2: the RAW file has no such machine"),
        (DYR + "1 'GENCLS' 1 3 0 /", "line 6: .* has a model already"),
        (edited(DYR, "2.0 /", "2.0"), "line 1: .* no closing slash"),
        (DYR[:70], "line 2: .* truncated"),
        (edited(DYR, "5.5", "-5.5"), "line 1: .* must be positive"),
        (RAW, "line 1: this is no DYR record"),
    ],
    ids=range(6),
)
def test_bad_dyr(dyr, cause, read):
    with pytest.raises(px.InvalidFile, match=rf"a\.dyr, {cause}"):
        read(RAW, dyr)


def test_truncated_empty_and_foreign_files(read):
    lines = RAW.splitlines(keepends=True)
    for length in range(1, line_of(RAW, "0 / END OF SWITCHED SHUNT")):
        with pytest.raises(px.InvalidFile, match=f"line {length}: .*truncated"):
            read("".join(lines[:length]))
    for content, cause in (("", "empty"), (DYR, "not the first line"), ("1," * 60_000, "longer than the limit")):
        with pytest.raises(px.InvalidFile, match=cause):
            read(content)


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 100), marks=pytest.mark.peers)])
def test_mutations_raise_only_our_error(seeds, tmp_path):
    assert fuzz(px.read_psse, tmp_path / "a.raw", RAW.encode(), seeds) > len(seeds) / 3
    assert fuzz(lambda path: px.read_psse(DATA / "five_bus.raw", path), tmp_path / "a.dyr", DYR.encode(), seeds)


def andes_files(name):
    import andes

    stem = f"{andes.__path__[0]}/cases/{name}/{name}"
    return f"{stem}.raw", f"{stem}_gencls.dyr"


@pytest.mark.peers
@pytest.mark.parametrize("name", ["kundur", "npcc", "wecc", "wscc9"])
def test_solved_case_gives_back_its_voltages(name):
    net = px.read_psse(andes_files(name)[0])
    stored = net.bus.case_vm_pu * np.exp(1j * np.deg2rad(net.bus.case_va_degree))
    np.testing.assert_allclose(voltages(net), stored, atol=1e-4, rtol=0)
    px.runpp(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, stored.abs(), atol=1e-4, rtol=0)


@pytest.mark.peers
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "bus", "line"), [("kundur", 8, 8), ("wecc", 30, None)])
def test_swing_curves_agree_with_andes(name, bus, line):
    import andes

    raw, dyr = andes_files(name)
    system = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
    start_s, clearing_s, x_fault_pu = 0.1, 0.08, 1e-3
    system.Toggle.u.v = [0] * system.Toggle.n  # the event that the DYR file brings along
    system.add("Fault", {"bus": bus, "tf": start_s, "tc": start_s + clearing_s, "xf": x_fault_pu, "rf": 0})
    if line:
        system.add("Toggle", {"model": "Line", "dev": f"Line_{line}", "t": start_s + clearing_s})
    system.PQ.config.pq2z = 0  # or else the power flow changes loads outside the voltage band
    system.setup()
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = start_s + 2, 0.004, 1, 0
    assert system.TDS.run()
    machines = system.GENCLS
    delta = np.rad2deg(system.dae.ts.x[:, machines.delta.a])
    delta -= np.average(delta, axis=1, weights=machines.M.v)[:, None]

    net = px.read_psse(raw, dyr)
    x_fault_ohm = x_fault_pu * net.bus.vn_kv[bus] ** 2 / net.sn_mva
    fault = px.Fault(bus, clearing_s, ("line", line) if line else None, x_fault_ohm=x_fault_ohm)
    angles = px.simulate_fault(net, fault).angle_degree
    assert np.ptp(angles.to_numpy(), axis=0).max() > 5
    assert len(angles.columns) == machines.n
    for table, index in angles:
        theirs = delta[:, machines.bus.v.index(net[table].bus[index])]
        expected = np.interp(angles.index + start_s, system.dae.ts.t, theirs)
        np.testing.assert_allclose(angles[table, index], expected, atol=0.2)


@pytest.mark.peers
def test_fault_constrained_dispatch_of_wecc():
    """The files have no costs and no P limits. A unit of rating S gives up to S, for 20 P + 10 P^2 / S."""
    net = px.read_psse(*andes_files("wecc"))
    net.bus["max_vm_pu"] = 1.2  # The stored solution reaches 1.17 pu.
    for table in ("gen", "ext_grid"):
        net[table]["max_p_mw"] = net[table].sn_mva
        pp.create_poly_costs(net, net[table].index, table, 20.0, cp2_eur_per_mw2=10 / net[table].sn_mva.to_numpy())
    fault = px.Fault(bus=167, clearing_time_s=0.1)
    cheapest, secure = px.runopp(net), px.runopp(net, faults=[fault])
    cheapest.apply(net)
    assert px.simulate_fault(net, fault).pole_slip
    secure.apply(net)
    assert px.simulate_fault(net, fault, step_s=0.002).max_angle_degree <= 100.1
    assert voltages(net).abs().between(0.9 - 1e-6, 1.2 + 1e-6).all()
    p_mw, sn_mva = np.append(net.res_gen.p_mw, net.res_ext_grid.p_mw), np.append(net.gen.sn_mva, net.ext_grid.sn_mva)
    assert secure.cost == pytest.approx((20 * p_mw + 10 * p_mw**2 / sn_mva).sum(), rel=1e-6)
    assert cheapest.cost < secure.cost < 1.001 * cheapest.cost
