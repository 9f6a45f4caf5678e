"""Triton bodies against their references, draw for draw: on a GPU if there is one, and else in the interpreter."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace

import pytest
import torch

from tests.ops.test_fused import SHAPES, Case
from tests.runs import ROOT, run, summary_of
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.modelling.problem import bind
from torchbnp.ops.allocation.reference import allocate, assign, tally
from torchbnp.ops.latents.reference import update_latents
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime import dispatch, guard
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.state import flatten, to_device

pytest.importorskip("triton")
# The interpreter's NumPy warns of the infinities that the kernels mask. A fallback would hide a failure.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "error:Triton could not serve")

ON_GPU = torch.cuda.is_available()
DEVICE = torch.device("cuda" if ON_GPU else "cpu")


@pytest.fixture(autouse=True, params=[pytest.param("gpu", marks=pytest.mark.gpu) if ON_GPU else "interpreter"])
def fresh_guard(monkeypatch):
    monkeypatch.setattr(guard, "_chosen", {})
    monkeypatch.setattr(guard, "_failures", {})


def agree(op, *arguments, precision="float64", tolerance=1e-9):
    arguments, results = [to_device(argument, DEVICE) for argument in arguments], []
    for settings in (("triton", precision), ("reference", "float64")):
        with use_kernels(*settings):
            results.append(op(*arguments))
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)
    assert all(body.__module__.endswith(".gpu") for body in guard._chosen.values())


@pytest.mark.parametrize("shape", SHAPES)
def test_allocation_and_latents(shape):
    case = Case(chains=2, **SHAPES[shape])
    m = case.mixture
    agree(allocate, m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key)
    agree(allocate, m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key, m.allocation.labels)
    agree(update_latents, m.values, case.rows, m.allocation.labels, m.means, m.whitening, case.key)


@pytest.mark.parametrize(("length", "components", "columns"), [(1, 1, 1), (300, 35, 1), (40, 3, 17)])
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_log_densities_at_any_size(length, components, columns, precision, tolerance, rng):
    def normal(*shape):
        return torch.randn(2, *shape, generator=rng, dtype=torch.float64)

    log_weights = normal(components)
    log_weights[:, :-1:3] = -torch.inf
    whitening = torch.eye(columns) + normal(components, columns, columns).tril(-1) / 4
    arguments = (
        normal(columns, length),
        log_weights,
        normal(components, columns),
        whitening,
        torch.tensor([5, 2**62 - 1]),
    )
    agree(assign, *arguments, precision=precision, tolerance=tolerance)


def test_sums_in_several_parts_and_blocks(rng):
    values, group = torch.randn(1, 1, 2200, generator=rng).double(), (torch.arange(2200) >= 2100).long()
    labels, means = torch.randint(35, (1, 2200), generator=rng), torch.randn(1, 2, 35, 1, generator=rng).double()
    agree(tally, values, Rows.from_bounds(values, values, group, 2), labels, means)


def test_latents_in_far_tails_and_narrow_intervals():
    ends = [(40, torch.inf), (8, 8 + 1e-6), (-torch.inf, -300), (-4.6, -4.4), (-torch.inf, torch.inf), (2, 2), (-1, 30)]
    lower, upper = torch.tensor(ends * 30, dtype=torch.float64).T[:, None, None]
    labels, one = torch.zeros(1, 210, dtype=torch.int64), torch.ones(1, 1, 1, 1, dtype=torch.float64)
    rows = Rows.from_bounds(lower, upper, labels[0], 1)
    agree(update_latents, torch.zeros_like(lower), rows, labels, 0 * one, one, torch.tensor([7]))


@pytest.mark.parametrize("name", ["rockfish", "lakes"])
def test_whole_sweeps(name, monkeypatch):
    monkeypatch.setattr("torchbnp.models.mixture.fused.MOST_PASSES", 2)
    experiment = load_experiment(ROOT / "experiments" / f"{name}.yaml", assignments=["model.truncation=4"])
    table = load_table(experiment)
    kernel = to_device(bind(experiment.model, table.with_frame(table.frame.iloc[:400:4])).kernel(), DEVICE)
    kernel = replace(kernel, passes=2) if name == "rockfish" else kernel

    def sweeps():
        rng = torch.Generator(DEVICE).manual_seed(0)
        state = kernel.initial_state(2, rng)
        return flatten(kernel.sweep(kernel.sweep(state, rng)[0], rng)[0])

    agree(sweeps, tolerance=1e-6)
    assert {"allocate", "update_latents"} <= {variant[0] for variant in guard._chosen}


@pytest.mark.parametrize("fault", ["wrong", "absent"])
def test_a_run_warns_and_falls_back(fault, monkeypatch, tmp_path):
    from torchbnp.ops.allocation import gpu as allocation

    case = Case()

    def shifted(values, *rest, right=allocation.allocate):
        return right(values + 1e-3, *rest)

    monkeypatch.setitem(dispatch._FUSED, "cpu", "triton")
    monkeypatch.setattr(allocation, "allocate", shifted)
    if fault == "absent":
        monkeypatch.setitem(sys.modules, "torchbnp.ops.allocation.gpu", None)
    short = ("--set", "sampler={chains: 2, warmup: 0, draws: 8, thin: 1, adaptive: false}")
    with pytest.warns(UserWarning, match="Triton could not serve for allocate"):
        m = to_device(case.mixture, DEVICE)
        arguments = m.values, to_device(case.rows, DEVICE), m.sticks.log_weights, m.means, m.whitening
        found = allocate(*arguments, case.key.to(DEVICE))
    torch.testing.assert_close(found, allocate.__wrapped__(*arguments, case.key.to(DEVICE)), rtol=0, atol=0)
    if fault == "wrong":
        warnings.filterwarnings("default", "Triton")
        assert run(ROOT / "experiments" / "galaxy.yaml", "--out", tmp_path, *short) == 0
        assert any("reference ops ran instead" in warning for warning in summary_of(tmp_path)["warnings"])


def test_the_kernels_compile_for_ampere_and_hopper():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    done = subprocess.run([sys.executable, "-m", "tests.ops.cubins"], cwd=ROOT, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    sizes = json.loads(done.stdout)
    assert len(sizes) == 10
    assert min(sizes.values()) > 1000
