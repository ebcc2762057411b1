"""Workers, schedulers and the study's own process die, and no finished run is lost."""

import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest

import pyomo_stress as ps
from tests.study.clusters import PATIENCE, Cluster, install_plugins, wait_for

GATED = 'cases = "two_bus.m"\nband = 0.2\ncapacity_mvar = 20\nsolvers = ["highs", "gated"]\n'


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start_script(folder):
    """A user's script, without a ``__main__`` guard."""
    (folder / "plugins").mkdir()
    script = "import pyomo_stress as ps\nps.run_study('study.toml', workers=1)\n"
    (folder / "script.py").write_text(script)
    environment = install_plugins(folder / "plugins")
    return subprocess.Popen([sys.executable, "script.py"], cwd=folder, env=environment)


def test_a_killed_worker_s_run_goes_to_another_and_a_lost_scheduler_is_reported(write_study, tmp_path):
    (tmp_path / "cluster").mkdir()
    cluster = Cluster(tmp_path / "cluster", DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="1")
    with ThreadPoolExecutor(1) as pool:
        try:
            cluster.add_worker()
            study = pool.submit(ps.run_study, write_study(GATED), scheduler=cluster.address)
            cluster.at_gate().kill()
            cluster.open_gate()
            cluster.add_worker()
            assert study.result(PATIENCE).stress.values.ravel() == pytest.approx([0.075, 0.075])

            cluster.close_gate()
            study = pool.submit(ps.run_study, write_study(GATED + "load_factors = 1.1"), scheduler=cluster.address)
            cluster.at_gate()
            cluster.scheduler.kill()
            with pytest.raises(ps.SolverError, match="scheduler was lost"):
                study.result(PATIENCE)
            assert len(list((tmp_path / "study.runs").glob("*.npz"))) == 3
        finally:
            cluster.close()


def test_a_killed_study_leaves_no_process_and_resumes(cluster, write_study, tmp_path):
    path = write_study(GATED)
    with start_script(tmp_path) as script:
        try:
            wait_for(lambda: list((tmp_path / "plugins").glob("entered-*")) or script.poll() is not None)
            started = psutil.Process(script.pid).children(recursive=True)
            sockets = [each for process in started for each in process.net_connections()]
        finally:
            script.kill()
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    wait_for(lambda: all(map(is_gone, started)))
    assert not (tmp_path / "study.nc").exists()

    cluster.open_gate()
    result = ps.run_study(path, scheduler=cluster.address)
    assert (result.attrs["runs"], result.attrs["runs_reused"]) == (2, 1)
    assert result.stress.values.ravel() == pytest.approx([0.075, 0.075])


def test_a_run_that_kills_its_worker_fails_alone(write_study, tmp_path, monkeypatch):
    """Inside an event loop, as in a notebook."""
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    monkeypatch.setenv("STUDY_TEST_SIGNALS", install_plugins(tmp_path)["STUDY_TEST_SIGNALS"])
    monkeypatch.syspath_prepend(tmp_path)
    path = write_study(GATED.replace('"highs", "gated"', '"crashing", "highs"'))

    async def cell():
        return ps.run_study(path, workers=1).squeeze()

    before = psutil.Process().children()
    result = asyncio.run(cell())
    assert result.status.values.tolist() == ["failed", "optimal"]
    assert "died" in result.message[0].item()
    assert set(psutil.Process().children()) <= set(before)


def test_an_address_where_nothing_listens(write_study):
    with socket.socket() as reserved, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ps.InputError, match="No Dask scheduler answers at"):
            ps.run_study(write_study(GATED), scheduler=f"127.0.0.1:{reserved.getsockname()[1]}")
