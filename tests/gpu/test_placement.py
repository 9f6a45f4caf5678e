"""Choosing the device and the chains, for a card that is only pretended."""

from types import SimpleNamespace

import pytest
import torch

from benchmarks.launches import kernel_of
from tests.gpu.card import CUDA
from torchbnp.base.errors import InputError
from torchbnp.inference import device
from torchbnp.inference.settings import Sampler
from torchbnp.modelling import placement
from torchbnp.modelling.placement import CPU, Job, Placement, place
from torchbnp.ops.runtime.dispatch import use_kernels


@pytest.fixture
def card(card, monkeypatch):
    """Its sweeps are not made, and take `seconds`, and on the GPU `seconds_a_chain` more for each chain."""

    def seconds_per_sweep(job, on):
        return card.seconds[on.type] + (on.type == "cuda") * card.seconds_a_chain * job.sampler.chains

    card.seconds, card.seconds_a_chain = {"cpu": 0.03, "cuda": 0.004}, 0
    monkeypatch.setattr(placement, "seconds_per_sweep", seconds_per_sweep)
    monkeypatch.setattr(placement, "check_bodies", lambda *_: None)
    monkeypatch.setattr(Job, "device_gb", lambda job, chains: 0.6 + chains * job.rows * 1e-6)
    return card


def job(rows=5000, **sampler):
    return Job(kernel_of("galaxy"), Sampler(**sampler), rows)


def test_a_job_that_gains_takes_the_gpu_and_fills_it(card):
    found = place(job(), "auto")
    assert (found.device.type, found.chains) == ("cuda", 128)
    assert "4 ms on the GPU for 128 chains, and 30 ms on the CPU for 4. So the GPU should be 30 times" in found.reason
    assert place(job(draws=100), "auto").chains == 64
    assert place(job(2000, draws=100), "cuda").chains == 128
    assert place(job(100), "cuda").chains == 1024
    assert place(job(chains=3), "auto").chains == 3
    card.free_gb = 0.7
    assert place(job(), "auto").chains == 16


def test_the_trial_compares_times_to_converge_and_not_sweeps(card):
    card.seconds = {"cpu": 0.005, "cuda": 0.008}
    assert place(job(), "auto")[::2] == (torch.device("cuda"), 128)
    assert place(job(draws=100), "auto").device.type == "cpu"
    card.seconds, card.seconds_a_chain = {"cpu": 1, "cuda": 0}, 0.001
    assert place(job(100_000), "auto").chains == 4


@pytest.mark.parametrize(
    ("other", "expected", "cause"),
    [
        (Placement(CUDA, "auto", 32, ""), Placement(CUDA, "auto", 32, ""), "only 32 chains"),
        (Placement(CPU, "auto", 4, "The driver is old."), Placement(CPU, "auto", 4, "The driver is old."), "is old"),
    ],
)
def test_processes_agree_on_what_all_can_do(other, expected, cause):
    own = Placement(CUDA, "auto", 128, "")
    team = SimpleNamespace(leads=True, size=2, everyone=lambda _: [own, other])
    with pytest.warns(UserWarning, match=cause) as said:
        assert placement.agreed(own, team) == expected
    assert len(said) == 1


@pytest.mark.parametrize(
    ("change", "rows", "reason"),
    [
        ({}, 82, "chains × rows is 328"),
        ({"seconds": {"cpu": 0.005, "cuda": 0.016}}, 5000, "must be 1.5 times as fast"),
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
