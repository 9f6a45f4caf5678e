"""Choosing a device and a precision, and moving between devices."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbnp
from tests.ops.test_fused import Case
from tests.runs import ROOT, run, summary_of
from torchbnp.base.errors import InputError
from torchbnp.inference.device import resolve_device
from torchbnp.modelling.checkpoint import Checkpoint
from torchbnp.ops.rows.allocation.reference import allocate
from torchbnp.ops.runtime.dispatch import use_kernels

EXPERIMENTS = ROOT / "experiments"
OFFLINE = ("rockfish", "lakes", "regimes", "drinking", "drinking_parametric", "mixed_simulated", "nile", "hearing")


def short(draws):
    return "--set", f"sampler={{chains: 2, warmup: 2, draws: {draws}, thin: 1}}"


@pytest.mark.parametrize(("cards", "rank", "expected"), [(0, None, "cpu"), (2, None, "cuda"), (2, "1", "cuda:1")])
def test_each_process_gets_its_own_card(monkeypatch, cards, rank, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cards > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cards)
    for name, value in {"WORLD_SIZE": "2", "RANK": rank, "LOCAL_RANK": rank}.items() if rank else ():
        monkeypatch.setenv(name, value)
    assert str(resolve_device("auto")) == expected
    with pytest.raises(InputError, match="not available"):
        resolve_device("cuda:2" if cards else "cuda")


def test_single_precision_draws_the_same_labels():
    case = Case(sizes=(3000, 2000), truncation=20)
    m, labels = case.mixture, []
    for precision in ("float32", "float64"):
        with use_kernels("reference", precision):
            labels.append(allocate(m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key).labels)
    assert (labels[0] != labels[1]).sum() <= 2


def test_a_checkpoint_with_a_cuda_generator_resumes_on_the_cpu(tmp_path):
    assert run(EXPERIMENTS / "galaxy.yaml", "--out", tmp_path, "--device", "cpu", *short(8)) == 0
    before, path = torchbnp.load(tmp_path).sample_stats["lp"], tmp_path / "checkpoint" / "main.safetensors"
    saved = Checkpoint.read(path)
    replace(saved, device_type="cuda", tensors=saved.tensors | {"rng": torch.arange(16, dtype=torch.uint8)}).write(path)
    assert run(tmp_path / "config.yaml", "--resume", "--device", "cpu", *short(12)) == 0
    after = torchbnp.load(tmp_path).sample_stats["lp"].to_numpy()
    np.testing.assert_array_equal(after[:, :8], before)
    assert len(np.unique(after)) == 24


@pytest.mark.gpu
@pytest.mark.parametrize("name", OFFLINE)
def test_every_model_moves_between_devices(tmp_path, name):
    alone = "--set", "holdout=null", "--set", "alternatives=null"
    assert run(EXPERIMENTS / f"{name}.yaml", "--out", tmp_path, "--device", "cuda", *alone, *short(8)) == 0
    for draws, device in ((10, "cpu"), (12, "cuda")):
        assert run(tmp_path / "config.yaml", "--resume", "--device", device, *short(draws)) == 0
    assert not [warning for warning in summary_of(tmp_path)["warnings"] if "GPU's kernels" in warning]


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_galaxy_reference_value(tmp_path, precision):
    assert (
        run(EXPERIMENTS / "galaxy.yaml", "--out", tmp_path, "--device", "cuda", "--set", f"precision={precision}") == 0
    )
    assert summary_of(tmp_path)["run"]["kernels"] == "warp"
    assert summary_of(tmp_path)["estimates"]["clusters"]["mean"] == pytest.approx(4.446, abs=0.1)


@pytest.mark.gpu
def test_device_memory_does_not_grow_with_the_draws():
    def peak(draws):
        torch.cuda.reset_peak_memory_stats()
        model = torchbnp.Mixture(columns="velocity")
        model.fit(torchbnp.example_data("galaxy"), chains=64, warmup=0, draws=draws, thin=1, device="cuda")
        return torch.cuda.max_memory_allocated()

    assert peak(400) <= 1.05 * peak(20)
