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
