"""Arguments of the wrong kind are named, and those that come out of numpy or pandas are taken."""

import numpy as np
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
