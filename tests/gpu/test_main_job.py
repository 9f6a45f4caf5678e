"""The main job on the GPU's kernels. On the host a whole run takes a quarter of an hour, so this one is short."""

import pytest
import xarray as xr

import torchbnp
from benchmarks.devices import largest_z
from tests.runs import ROOT, run, summary_of

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]
ROCKFISH = ROOT / "experiments" / "rockfish.yaml"


def lengths(warmup, draws):
    return "--set", f"sampler={{chains: 4, warmup: {warmup}, draws: {draws}, thin: 1}}", "--set", "holdout=null"


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_it_continues_the_cpus_chains_as_the_cpu_would(tmp_path, device):
    """Both go on from one warm-up. They part as soon as single precision on the CPU turns a label."""
    summaries = []
    for kernels, own_device in (("auto", "cpu"), ("gpu", device)):
        out, plain = tmp_path / kernels, ("--set", "figures=false", "--set", "maturity_model=false")
        assert run(ROCKFISH, "--out", out, "--device", "cpu", *lengths(400, 8), *plain) == 0
        settings = "--device", own_device, "--set", f"kernels={kernels}", *lengths(400, 200), *plain
        assert run(out / "config.yaml", "--resume", *settings) == 0
        summaries.append(summary_of(out))
    assert [summary["run"]["kernels"] for summary in summaries] == ["numba", "warp"]
    assert not [warning for warning in summaries[1]["warnings"] if "GPU" in warning]
    assert largest_z(*summaries) < 4


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ["galaxy", "mixed_simulated", "trawl_survey"])
def test_a_resumed_run_continues_bit_for_bit(tmp_path, name, device):
    experiment = ROOT / "experiments" / f"{name}.yaml"
    settings = "--device", device, "--set", "kernels=gpu", "--set", "figures=false", "--start-or-resume"
    settings += "--set", "retrospective=null"
    for folder, draws in (("whole", 20), ("resumed", 9), ("resumed", 20)):
        assert run(experiment, "--out", tmp_path / folder, *settings, *lengths(4, draws)) == 0
    xr.testing.assert_identical(*(torchbnp.load(tmp_path / folder).posterior for folder in ("whole", "resumed")))
