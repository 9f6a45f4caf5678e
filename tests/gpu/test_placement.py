"""Choosing the device and the chains, for a card that is only pretended."""

from types import SimpleNamespace

import pytest
import torch

from benchmarks.launches import kernel_of
from torchbnp.base.errors import InputError
from torchbnp.inference import device
from torchbnp.inference.settings import Sampler
from torchbnp.modelling import placement
from torchbnp.modelling.placement import Job, place
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.gpu_launch import wp


@pytest.fixture
def card(monkeypatch):
    card = SimpleNamespace(free_gb=40, driver=(13, 0), capability=(8, 0), seconds={"cpu": 0.03, "cuda": 0.004})
    properties = SimpleNamespace(multi_processor_count=108, max_threads_per_multi_processor=2048)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: card.capability)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (card.free_gb * 1e9, 80e9))
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: card.driver)
    monkeypatch.setattr(placement, "seconds_per_sweep", lambda _, on: card.seconds[on.type])
    # Sizing a job draws a state, and PyTorch would look for the card's generator.
    monkeypatch.setattr(Job, "device_gb", lambda job, chains: 0.6 + chains * job.rows * 1e-6)
    return card


def job(rows=5000, **sampler):
    return Job(kernel_of("galaxy"), Sampler(**sampler), rows)


def test_a_job_that_gains_takes_the_gpu_and_fills_it(card):
    found = place(job(), "auto")
    assert (found.device.type, found.chains) == ("cuda", 64)
    assert "4 ms on the GPU and 30 ms on the CPU" in found.reason
    assert place(job(chains=3), "auto").chains == 3
    card.free_gb = 0.7
    assert place(job(), "auto").chains == 16


@pytest.mark.parametrize(
    ("change", "rows", "reason"),
    [
        ({}, 82, "chains × rows is 328"),
        ({"seconds": {"cpu": 0.005, "cuda": 0.004}}, 5000, "must be 1.5 times as fast"),
        ({"free_gb": 0.5}, 5000, "which has 0.5 GB free"),
        ({"driver": (12, 4)}, 5000, "R580"),
        ({"capability": (7, 0)}, 5000, "compute capability 7.5"),
    ],
)
def test_any_other_job_stays_on_the_cpu_and_says_why(card, change, rows, reason):
    vars(card).update(change)
    found = place(job(rows), "auto")
    assert found.device.type == "cpu"
    assert reason in found.reason


@pytest.mark.parametrize(("earlier", "rows"), [("cpu", 5000), ("cuda", 82)])
def test_a_resumed_run_stays_where_it_began(card, earlier, rows):
    assert place(job(rows, chains=4), "auto", earlier).device.type == earlier


def test_a_job_that_is_too_large_for_its_gpu_is_refused(card):
    card.free_gb = 1
    with pytest.raises(InputError, match=r"needs about 5\.6 GB on the GPU"):
        place(job(chains=1000), "cuda")


def test_without_the_extra_a_run_says_what_to_install(card, monkeypatch):
    monkeypatch.setattr(device.importlib.util, "find_spec", lambda name, *_: None)
    large = Job(None, Sampler(chains=4), 5000)
    assert "pip install warp-lang" in place(large, "auto").reason
    with pytest.warns(UserWarning, match="pip install warp-lang"):
        assert place(large, "cuda").kernels == "reference"
    with use_kernels("gpu"), pytest.raises(InputError, match="pip install warp-lang"):
        place(large, "cpu")


@pytest.mark.parametrize(
    ("build", "advice"), [(None, "install a CUDA build"), ("13.0", "driver that supports CUDA 13.0")]
)
def test_a_card_that_pytorch_cannot_see_is_mentioned(monkeypatch, build, advice):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(device.shutil, "which", lambda _: "nvidia-smi")
    assert advice in place(job(), "auto").reason


def test_the_trial_sweeps_on_either_kind_of_kernels(bodies):
    assert 0 < placement.seconds_per_sweep(job(), placement.CPU) < float("inf")
