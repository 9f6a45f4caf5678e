"""Two real processes on loopback."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import torchbnp
from tests.models.mixture.test_exact import LIKELIHOODS, assert_posterior, simulated_prior
from tests.runs import ROOT, board_of, run, summary_of

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
EXPERIMENT = """
data: {dataset: galaxy}
model: {kind: mixture, columns: [velocity], truncation: 15}
sampler: {chains: 3, warmup: 10, draws: 200, thin: 1}
holdout: {fraction: 0.2}
checkpoint_seconds: 0.05
figures: false
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-port", free_port()]
    done = subprocess.run(
        [*launcher, "-m", *arguments], cwd=ROOT, env=os.environ | LOOPBACK, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def test_particles_are_weighted_and_resampled_across_processes(tmp_path):
    torchrun("tests.cluster.two_ranks", tmp_path)
    fit, whole, restarted = (torchbnp.load(tmp_path / f"{name}.nc") for name in ("exact", "whole", "restarted"))
    assert fit.posterior.sizes["draw"] == 1001 * 12
    assert fit.sample_stats["resampled"].any()
    assert_posterior(fit, prior := simulated_prior("renormalised", 19, 1.5, 0.3))
    ratio = prior @ LIKELIHOODS / (simulated_prior("renormalised", 7, 1.5, 0.3) @ LIKELIHOODS)
    assert float(fit.sample_stats["log_evidence_ratio"][-1]) == pytest.approx(np.log(ratio), abs=0.04)
    for name in ("labels", "log_weights"):
        xr.testing.assert_allclose(whole.posterior[name], restarted.posterior[name])


def test_when_one_is_killed_the_other_exits_and_the_run_resumes(tmp_path):
    (tmp_path / "galaxy.yaml").write_text(EXPERIMENT)
    out, team = tmp_path / "run", LOOPBACK | {"WORLD_SIZE": "2", "MASTER_PORT": free_port()}
    command = [sys.executable, "-m", "torchbnp.run", tmp_path / "galaxy.yaml", "--out", out]
    leader, other = (  # without torchrun, which would itself stop the survivor
        subprocess.Popen(command, env=os.environ | team | {"RANK": rank}, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    )
    with leader, other:
        while leader.poll() is None and not (out / "checkpoint" / "main.safetensors").exists():
            time.sleep(0.01)
        other.kill()
        said = leader.communicate(timeout=300)[1]
    assert leader.returncode == 1
    assert "lost contact with another process" in said
    assert "Traceback" not in said

    assert torchrun("torchbnp.run", out / "config.yaml", "--resume").count("Report:") == 1
    summary, traces = summary_of(out), torchbnp.load(out).sample_stats["lp"].to_numpy()
    assert (summary["run"]["processes"], summary["metrics"]["holdout_rows"], traces.shape) == (2, 16, (3, 200))
    assert len(np.unique(traces)) == traces.size
    assert [event.step for event in board_of(out).Scalars("trace_log_joint/chain_2")] == list(range(1, 211))

    assert run(out / "config.yaml", "--resume", "--set", "sampler.draws=205") == 0  # as one process
    np.testing.assert_array_equal(torchbnp.load(out).sample_stats["lp"][:, :200], traces)


def test_no_process_ends_before_the_leader_has_written_the_report(tmp_path):
    (tmp_path / "galaxy.yaml").write_text(EXPERIMENT.replace("figures: false", "figures: true"))
    shared = os.environ | LOOPBACK | {"MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "torchbnp.run", tmp_path / "galaxy.yaml", "--out", tmp_path / "run"]
    leader, other = (subprocess.Popen(command, env=shared | {"RANK": rank, "LOCAL_RANK": rank}) for rank in "01")
    assert other.wait() == 0
    is_written = (tmp_path / "run" / "summary.json").exists()
    assert (leader.wait(), is_written) == (0, True)
