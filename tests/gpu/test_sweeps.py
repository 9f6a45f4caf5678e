"""Every experiment's sweep on the GPU's kernels: on the host, and on a card if there is one."""

import importlib
import json
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchbnp
from benchmarks.launches import EXPERIMENTS, kernel_of, launches, traces
from tests.runs import ROOT, run, summary_of
from torchbnp.base.errors import InputError
from torchbnp.base.state import flatten, map_tensors, to_device
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.iterations import Sweeper
from torchbnp.modelling.model import problem_of
from torchbnp.modelling.registry import model_type
from torchbnp.models.mixture.passes import ManyRowsKernel
from torchbnp.ops.runtime import dispatch, guard
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.gpu_launch import shuffled_threads
from torchbnp.ops.runtime.graphs import Replayed
from torchbnp.ops.runtime.tracing import Trace

pytestmark = pytest.mark.filterwarnings("error:The GPU's kernels could not", "error:.*cannot be replayed")

# From the documentation of torch.use_deterministic_algorithms, but for gradients and the layers of neural networks.
UNORDERED = (
    "cumsum of floats", "cumsum_ of floats", "index_put", "_index_put", "index_add", "index_copy", "index_reduce",
    "scatter", "put", "histc", "bincount", "median",
)  # fmt: skip
OTHERS = {
    "split-merge": ("lakes", ["model.split_merge=true"]),
    "conjugate": ("galaxy", ["model.component={base: conjugate}"]),
    "diagonal": ("lakes", ["model.component={covariance: diagonal}"]),
    "jumps": ("galaxy_concentration", ["model.truncation_method=ferguson_klass"]),
    "geometric": ("lakes", ["model.weights=geometric"]),
    "common atoms": ("rockfish", ["model.atoms=common"]),
    "probit mixture": ("drinking", ["model.outcomes={frequency: {formula: male}}"]),
    "constrained": None,  # which no experiment has
    "many rows": None,  # likewise
    "unfused trend": ("nile", ["model.increments.smoothness={prior: uniform}"]),
    "unfused ordinal": ("ordinal_mixed", ["model.effects={kind: dirichlet, smoothness: {prior: uniform}}"]),
    "unfused sticks": ("dependent_weights", ["model.weights_formula=bs(income, df=25)"]),
    "unfused groups": ("grouped_mixture", ["model.weights=geometric"]),
    "unfused tables": ("drinking", ["model.weights.concentration={prior: LogNormal, loc: 0, scale: 1}"]),
    "hauls": None,  # whose experiment needs external data
    "unfused mixed": ("schoolgirls", ["model.errors.smoothness={prior: uniform}"]),
}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def fresh_guard(monkeypatch):
    monkeypatch.setattr(guard, "_failures", {})


def experiment_kernel(name):
    if name == "constrained":
        return problem_of(
            torchbnp.MeanConstrainedMixture(columns=["velocity"]), torchbnp.example_data("galaxy")
        ).kernel()
    if name == "many rows":
        return ManyRowsKernel(**vars(kernel_of("lakes")))
    if name == "hauls":
        roles = {"time": "year", "response": "maturity", "sampling_unit": "haul"}
        model = model_type("dynamic_ordinal")(**roles, covariates={"length": "continuous"}, truncation=6)
        return problem_of(
            model, load_table(load_experiment(ROOT / "experiments/trawl_survey.yaml")).frame[::8]
        ).kernel()
    name, assignments = OTHERS.get(name, (name, []))
    try:
        return kernel_of(name, assignments=assignments)
    except InputError as error:
        if "could not download" not in str(error):
            raise
        pytest.skip("needs external data")


def brief(name, device):
    kernel = experiment_kernel(name)
    shorter = {field: 4 for field in ("passes", "leaps") if field in vars(kernel)}
    return to_device(replace(kernel, **shorter), device)


@pytest.mark.parametrize("name", [*EXPERIMENTS, *OTHERS])
def test_each_op_of_a_sweep_agrees_with_its_reference_in_any_order_of_threads(name, device):
    kernel, rng = brief(name, device), torch.Generator(device).manual_seed(0)
    with use_kernels("gpu"), guard.checking(), shuffled_threads(seed=0), torch.inference_mode(), Trace() as trace:
        kernel.sweep(kernel.initial_state(2, rng), rng)
    assert any(launch.endswith("_kernel") for launch in trace.launches)
    assert guard.fallback_warnings() == []


@pytest.mark.parametrize("name", [*EXPERIMENTS, *OTHERS])
def test_what_a_sweep_launches(name):
    one, two = traces(experiment_kernel(name), 2)
    assert not two.host_reads
    assert [launch for launch in two.launches if launch.startswith(UNORDERED)] == []
    if name in EXPERIMENTS:
        assert 0 < two.launches.total() - one.launches.total() <= (150 if name == "rockfish" else 300)


@pytest.mark.parametrize("name", ["rockfish", "mixed_simulated", "regimes", "nile"])
def test_the_count_grows_with_neither_rows_nor_chains(name):
    assert launches(kernel_of(name), 5) == launches(kernel_of(name, slice(None, None, 2)), 2)


def test_a_trace_sees_reads_and_unordered_sums():
    values, index = torch.ones(3), torch.arange(3)
    with Trace() as trace:
        float(values.cumsum(0).index_add(0, index, values)[0])
        values.tolist()
        values.new_tensor([1.0])
        index.cumsum(0)
    assert trace.host_reads.total() == 3
    assert trace.launches == {"cumsum of floats": 1, "index_add": 1, "cumsum": 1}


@pytest.mark.parametrize("name", ["rockfish", "lakes", "regimes", "drinking", "mixed_simulated", "nile", "hearing"])
def test_a_replayed_sweep_gives_the_draws_of_a_plain_one(name, device):
    kernel, ends = brief(name, device), []
    for is_plain in (True, False):
        rng = torch.Generator(device).manual_seed(0)
        with use_kernels("gpu"), torch.inference_mode():
            sweeper, state = Sweeper(kernel, rng), kernel.initial_state(2, rng)
            for sweep in range(5):
                state, rates = sweeper.sweep(map_tensors(torch.Tensor.contiguous, state), is_plain or sweep == 0)
        ends.append((flatten(state), rates, rng.get_state()))
    torch.testing.assert_close(*ends, rtol=1e-7, atol=1e-7)


def test_a_function_that_reads_from_the_device_is_called_instead(rng):
    doubled = Replayed(lambda given: {"x": given["x"] + float(given["x"])}, rng, "Doubling")
    assert doubled({"x": torch.zeros(1)})["x"] == 0
    with pytest.warns(UserWarning, match="Doubling cannot be replayed"):
        assert doubled({"x": torch.ones(1)})["x"] == 2
    assert doubled({"x": torch.full((1,), 3.0)})["x"] == 6


def test_a_result_that_is_a_view_of_an_input_survives_the_next_call(rng):
    swap = Replayed(lambda given: {"a": given["b"], "b": given["a"]}, rng, "Swapping")
    assert swap(swap(swap(swap({"a": torch.zeros(1), "b": torch.ones(1)})))) == {"a": 0, "b": 1}


def test_a_body_that_disagrees_leaves_its_op_to_the_reference(monkeypatch, tmp_path):
    from torchbnp.ops.rows.allocation.gpu import Allocator

    def allocate(self, key, values, *rest, right=Allocator.allocate):
        right(self, key, values + 1e-2, *rest)

    monkeypatch.setattr(Allocator, "allocate", allocate)
    short = "--set", "sampler={chains: 2, warmup: 0, draws: 8, thin: 1, adaptive: false}", "--set", "figures=false"
    with warnings.catch_warnings():
        warnings.filterwarnings("default", "The GPU's kernels could not")
        assert run(ROOT / "experiments" / "galaxy.yaml", "--out", tmp_path, "--set", "kernels=gpu", *short) == 0
    assert any("could not serve for dirichlet_passes" in warning for warning in summary_of(tmp_path)["warnings"])


def test_every_op_has_a_gpu_body():
    for path in (ROOT / "torchbnp").rglob("reference.py"):
        importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    assert len(dispatch.OPS) >= 30
    for name, op in dispatch.OPS.items():
        folder = Path(sys.modules[op.__module__].__file__).parent
        assert any(f"def {name}(" in path.read_text() for path in folder.glob("*.py") if path.stem in ("gpu", "fused"))


@pytest.mark.slow
def test_every_kernel_compiles_for_ampere_and_hopper(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.gpu.cubins", tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    built = json.loads((tmp_path / "built.json").read_text())
    assert len(built) > 40
    assert [name for name, architectures in built.items() if architectures != [80, 90]] == []
