"""Every model from reading to report, with blocks of 64 lanes, and each failure that a real card might have."""

import json
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchbnp
from tests.gpu.card import CUDA
from tests.runs import ROOT, run, summary_of
from torchbnp.__main__ import main
from torchbnp.experiment import doctor
from torchbnp.inference.chains import Chains
from torchbnp.inference.settings import Sampler
from torchbnp.modelling import placement
from torchbnp.modelling.registry import model_type
from torchbnp.models.mixture.passes import FusedKernel
from torchbnp.ops.runtime import dispatch, gpu_launch
from torchbnp.ops.runtime.dispatch import use_kernels

BRIEF = ["holdout=null", "alternatives=null", "retrospective=null", "figures=false", "maturity_model=false"]
BRIEF += ["sampler={chains: 2, warmup: 4, draws: 8, thin: 1}"]
EXPERIMENTS = {
    "rockfish": [],
    "trawl_survey": [],
    "lakes": [],
    "mixed_types": [],
    "grouped_mixture": [],
    "galaxy": ["sampler.adaptive={max_level: 14, moves: 4}", "model.truncation=10"],
    "regimes": [],
    "drinking": [],
    "drinking_parametric": [],
    "mixed_simulated": [],
    "nested_mixed": [],
    "visits": [],
    "nile": ["sampler.adaptive=false"],
    "hearing": [],
    "dependent_weights": [],
}


def run_briefly(name, out, *settings, device="cuda"):
    options = [f"--set={setting}" for setting in (*BRIEF, *settings)]
    return run(ROOT / "experiments" / f"{name}.yaml", "--out", out, "--device", device, *options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The GPU's kernels could not", "error:.*cannot be replayed")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_runs_from_reading_to_report(card, name, tmp_path):
    assert run_briefly(name, tmp_path, *EXPERIMENTS[name]) == 0
    assert card.faults == []
    assert card.replays > 0
    assert (summary_of(tmp_path)["run"]["device"], summary_of(tmp_path)["run"]["kernels"]) == ("cuda", "warp")
    assert (tmp_path / "report.html").is_file()


@pytest.mark.filterwarnings("ignore:NOT CONVERGED", "error:The GPU's kernels could not", "error:.*cannot be replayed")
def test_the_model_that_no_experiment_has(card, tmp_path):
    model = model_type("mean_constrained")(columns=["velocity"])
    model.fit(
        torchbnp.example_data("galaxy"), chains=2, warmup=4, draws=8, thin=1, device="cuda", progress=False
    ).summary()
    assert (card.faults, card.replays > 0) == ([], True)


def test_tables_made_on_the_card_are_the_hosts(card, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        model = torchbnp.DensityRegression(formula="food ~ income", truncation=4)
        fit = model.fit(torchbnp.example_data("engel"), warmup=20, draws=100, thin=1, device="cpu", progress=False)
    devices, launch = [], gpu_launch._launch
    monkeypatch.setattr(gpu_launch, "_launch", lambda step: devices.append(step.arguments[0].device) or launch(step))
    monkeypatch.setattr(dispatch, "FEWEST_SENT", 1)
    on_host = fit.conditional_mean("income")
    with dispatch.summarising(CUDA):
        on_card = fit.conditional_mean("income")
    assert set(devices) == {CUDA}
    np.testing.assert_allclose(on_card["mean"], on_host["mean"], rtol=1e-4)


@dataclass(frozen=True)
class Walk:
    """A sampler with one fault."""

    fault: str

    def initial_state(self, chains, rng):
        return {"x": torch.zeros(chains, dtype=torch.float64, device=rng.device)}

    def sweep(self, state, rng):
        own = torch.Generator() if self.fault == "generator" else rng
        step = torch.randn(len(state["x"]), generator=own, device=state["x"].device)
        ones = torch.ones(len(step), device="cpu" if self.fault in ("mixed", "copy") else step.device)
        return {"x": state["x"] + step * (ones.to(step.device) if self.fault == "copy" else ones)}, {}

    def record(self, state):
        return state

    def log_joint(self, state):
        return -state["x"]


def walked(fault):
    chains = Chains(Walk(fault), Sampler(chains=3, warmup=0, draws=8, thin=1), 0, CUDA)
    while not chains.finished:
        chains.step()
    return chains.posterior["x"]


@pytest.mark.parametrize(("fault", "cause"), [("mixed", "mixed devices"), ("generator", "on the wrong device")])
def test_the_card_refuses_a_planted_fault(card, fault, cause):
    with pytest.raises(RuntimeError, match=cause):
        walked(fault)


def test_a_failed_capture_names_its_first_error_and_leaves_the_draws_as_they_would_be(card):
    replayed = walked("none")
    assert card.replays > 0
    with pytest.warns(UserWarning, match="cannot be replayed") as said:
        called = walked("copy")
    assert ["a host copy within a capture" in str(each.message) for each in said] == [True]
    assert len(card.faults) == 1
    assert called[:, :3].equal(replayed[:, :3])
    assert called.diff().ne(0).all()


def only_warning(capsys):
    said = {line for line in capsys.readouterr().err.splitlines() if line.startswith("warning") and "GPU" in line}
    assert len(said) == 1
    return said.pop()


def fail_to_compile(*_, **__):
    raise Exception("CUDA kernel build failed with error code 6")


def test_kernels_that_do_not_compile_leave_the_run_to_the_references(card, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(gpu_launch, "_start", fail_to_compile)
    assert run_briefly("galaxy", tmp_path, "sampler.adaptive=false") == 0
    assert "build failed with error code 6" in only_warning(capsys)
    assert sum("build failed" in warning for warning in summary_of(tmp_path)["warnings"]) == 1


def test_a_kernel_that_first_fails_after_the_check_falls_back_too(card, monkeypatch, tmp_path, capsys):
    start, checking = gpu_launch._start, dispatch.guard._checking
    monkeypatch.setattr(
        gpu_launch, "_start", lambda *given: (fail_to_compile if checking.get() is None else start)(*given)
    )
    assert run_briefly("galaxy", tmp_path, "sampler.adaptive=false") == 0
    assert "build failed with error code 6" in only_warning(capsys)


@pytest.mark.parametrize("where", ["kernel", "sweep"])
def test_a_fault_in_the_trial_leaves_the_job_to_the_cpu(card, monkeypatch, tmp_path, capsys, where):
    def sweep(kernel, state, rng, right=FusedKernel.sweep):
        if rng.device.type == "cuda":
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        return right(kernel, state, rng)

    monkeypatch.setattr(placement, "FEWEST_GPU_ROWS", 1)
    monkeypatch.setattr(
        *((gpu_launch, "_start", fail_to_compile) if where == "kernel" else (FusedKernel, "sweep", sweep))
    )
    assert run_briefly("galaxy", tmp_path, "sampler.adaptive=false", device="auto") == 0
    assert ("error code 6" if where == "kernel" else "illegal memory access") in only_warning(capsys)
    assert summary_of(tmp_path)["run"]["device"] == "cpu"
    assert not [warning for warning in summary_of(tmp_path)["warnings"] if "reference ops" in warning]


def test_an_eased_start_replays_as_it_is_called(card):
    kernel = doctor.kernel_of(doctor.problem_of("rockfish"), CUDA)
    kernel, ends = type(kernel)(kernel.prior, kernel.rows, passes=2), []
    for is_replayed in (True, False):
        with use_kernels("gpu"), torch.inference_mode():
            chains = Chains(kernel, Sampler(chains=2, warmup=8, draws=8, thin=1), 0, CUDA)
            chains._sweeper.replays = is_replayed
            for _ in range(6):
                chains.step()
        ends.append(chains.snapshot())
    assert card.replays == 3
    torch.testing.assert_close(*ends)


def test_the_doctor_describes_a_machine_without_a_card(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["doctor", "--json", str(tmp_path / "doctor.json")]) == 0
    found = json.loads((tmp_path / "doctor.json").read_text())
    assert (found["versions"]["torch"], found["devices"]["gpus"], found["checks"]) == (torch.__version__, [], {})
    assert {"numba", "warp", "data"} <= set(found["caches"])
    assert "No GPU" in capsys.readouterr().out


@pytest.mark.slow
def test_the_doctor_checks_a_card(card, tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "MAIN_JOB", "galaxy")
    monkeypatch.setattr(doctor, "OTHER_JOBS", ("nile",))
    monkeypatch.setattr(doctor, "TIMED_MINUTES", 1e-6)
    monkeypatch.setattr(placement, "MOST_NESTED_CHAINS", 4)
    assert main(["doctor", "--json", str(tmp_path / "doctor.json")]) == 0
    checks = json.loads((tmp_path / "doctor.json").read_text())["checks"]
    assert {name: check["status"] for name, check in checks.items()} == dict.fromkeys(
        ["ops of galaxy", "capture", "resume", "timing", "ops of nile"], "passed"
    )
    assert "dirichlet_passes" in checks["ops of galaxy"]["ops"]
    assert checks["timing"]["cuda"]["sweeps"] > 0 < checks["timing"]["cpu"]["seconds"]


def test_the_doctor_reports_a_card_that_fails(card, tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "MAIN_JOB", "galaxy")
    monkeypatch.setattr(gpu_launch, "_start", fail_to_compile)
    monkeypatch.setattr(doctor, "LAST_START_SECONDS", 0)
    assert main(["doctor", "--json", str(tmp_path / "doctor.json")]) == 1
    first, *later = json.loads((tmp_path / "doctor.json").read_text())["checks"].values()
    assert (first["status"], "error code 6" in first["cause"]) == ("failed", True)
    assert {check["status"] for check in later} == {"skipped"}
