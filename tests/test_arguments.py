"""Arguments of the wrong kind are named, and those that come out of numpy or pandas are taken."""

import numpy as np
import pandas as pd
import pytest

import pp_ext as px


@pytest.mark.parametrize(
    "bad", [{"inertia": 0.7}, {"inertia": (0.9, 0.6, 0.4)}, {"restart_at": 5}, {"velocity_limit": "0.2"}]
)
def test_a_swarm_setting_of_the_wrong_kind_is_named(bad):
    with pytest.raises(px.InvalidArgument, match=next(iter(bad))):
        px.SwarmOptions(**bad)


def test_numpy_scalars_serve_as_choices_and_counts():
    net = px.networks.wscc9()
    px.runpp(net, calculate_voltage_angles=np.True_)
    assert net.converged
    assert len(px.plot_outages(px.screen_outages(net), most=np.int64(3)).get_yticks()) == 3


@pytest.mark.parametrize("bad", [{"enforce_q_lims": "False"}, {"switch_rx_ratio": "2"}])
def test_an_option_given_as_text_is_refused(bad):
    with pytest.raises(px.InvalidArgument, match=next(iter(bad))):
        px.runpp(px.networks.wscc9(), **bad)


def test_a_flag_given_as_text_is_refused():
    net = px.networks.wscc9()
    net.load["in_service"] = [True, "False", True]
    with pytest.raises(px.InvalidNet, match=f"load.in_service at index {net.load.index[1]}: must be True or False"):
        px.runpp(net)


def test_ignore_takes_none_and_names_anything_else():
    assert px.Limits(ignore=None) == px.Limits()
    with pytest.raises(px.InvalidArgument, match="ignore must be one of"):
        px.Limits(ignore=True)


def test_a_pv_curve_is_drawn_for_a_single_bus():
    ax = px.pv_curve(px.networks.wscc9()).plot(buses=5)
    assert [text for text in ax.get_legend_handles_labels()[1] if text.startswith("bus")] == ["bus 5"]


def test_apply_names_what_is_no_net_or_no_point():
    net = px.networks.two_bus()
    region = px.feasible_region(net, source=1, sink=2)
    with pytest.raises(px.InvalidNet, match="expected a pandapower net"):
        region.apply(None, 0)
    with pytest.raises(px.InvalidArgument, match="the boundary has the points"):
        region.apply(net, 1.0)


def test_faults_may_come_as_a_series():
    faults = pd.Series([px.Fault(9, 0.1, ("line", 3))])
    assert [swing.fault for swing in px.runopp(px.networks.wscc9(), faults=faults).swings] == faults.tolist()
