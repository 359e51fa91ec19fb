"""Serial, threaded and Dask runs give identical results, and an interrupt leaves the net alone."""

import copy
import os
import signal
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pp_ext as px
from pp_ext.studies.workers import Workers


def batch(**workers):
    net = px.networks.thai313()
    loads = np.random.default_rng(0).uniform(0.95, 1.05, (1000, 1)) * net.load.p_mw.to_numpy()
    return px.runpp_batch(net, load_p_mw=loads, **workers).vm_pu


def faults(**workers):
    cases = [px.Fault(bus, seconds) for bus in range(1, 10) for seconds in np.linspace(0.05, 0.4, 8)]
    return px.screen_faults(px.networks.wscc9(), cases, **workers)


def outages(**workers):
    return px.screen_outages(px.networks.thai313_shedding(), **workers)


def secure_dispatch(**workers):
    return px.runopp(px.networks.wscc9(), outages="all", **workers).dispatch


def wheeling(**workers):
    return px.wheeling_matrix(px.networks.ieee30_wheeling(), [5, 7, 8], range(14, 27), **workers)


def region(**workers):
    lines = [("line", 2), ("line", 3)]
    return px.feasible_region(
        px.networks.wscc9(), source=[2], sink=[5], outages=lines, method="rays", **workers
    ).boundary


def trials(**workers):
    return px.opf_trials(px.networks.ww6_valve(), methods=["ga+sqp"], trials=3, seed=1, **workers).runs.drop(
        columns="time_s"
    )


studies = pytest.mark.parametrize("study", [batch, faults, outages, secure_dispatch, wheeling, region, trials])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, memory_limit=None) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@studies
def test_threads(study):
    pd.testing.assert_frame_equal(study(n_jobs=3), study(), check_exact=True)


@studies
def test_dask(study, client):
    pd.testing.assert_frame_equal(study(executor=client.get_executor(pure=False)), study(), check_exact=True)


class LosingAWorker(Executor):
    """The worker that gets the second chunk is killed in the middle of it, the first time."""

    def __init__(self, executor, marker):
        self.executor, self.marker, self.submitted = executor, marker, 0

    def submit(self, work, *arguments):
        self.submitted += 1
        doomed, marker = self.submitted == 2, self.marker

        def run():
            answer = work(*arguments)
            if doomed and not marker.exists():
                marker.touch()
                os._exit(1)
            return answer

        return self.executor.submit(run)


def test_dask_with_a_worker_killed(client, tmp_path):
    executor = LosingAWorker(client.get_executor(pure=False), tmp_path / "killed")
    pd.testing.assert_frame_equal(outages(executor=executor), outages(), check_exact=True)
    assert executor.marker.exists() and executor.submitted <= 64


def test_an_interrupt_cancels_the_chunks_that_have_not_started():
    started = []

    def work(case):
        started.append(case)
        if case == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Workers(n_jobs=2).map(work, list(range(1000)), 1, "case")
    assert len(started) < 10


def test_an_interrupt_leaves_the_net_and_its_results():
    class Interrupting(ThreadPoolExecutor):
        def submit(self, *arguments):
            signal.raise_signal(signal.SIGINT)

    net = px.networks.wscc9()
    px.runopp(net)
    before = copy.deepcopy(net)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            px.runopp(net, outages="all", executor=Interrupting())
    finally:
        signal.signal(signal.SIGINT, previous)
    assert net.OPF_converged and net.res_cost == before.res_cost
    for name, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], table)


def test_progress_goes_to_stderr(capsys):
    outages(progress=True)
    captured = capsys.readouterr()
    assert "outage" in captured.err and not captured.out
