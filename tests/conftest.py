import pytest
import torch
from hypothesis import settings

from torchbnp.ops.runtime.dispatch import use_kernels

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the suite runs one process per core
torch.set_warn_always(True)  # or only the first test to meet a warning would fail on it


def pytest_collection_modifyitems(items):
    """Slow tests come last. The longest leads them, so that no process is left to run it alone at the end."""
    longest = "test_every_kernel_compiles_for_ampere_and_hopper"
    items.sort(key=lambda item: (item.get_closest_marker("slow") is not None, item.name != longest))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture
def rng():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["auto", "reference", "gpu"], ids=["fused", "reference", "warp"])
def kernels(request):
    with use_kernels(request.param):
        yield request.param


@pytest.fixture(params=["auto", "gpu"], ids=["numba", "warp"])
def bodies(request):
    """The CPU's fused kernels, and the GPU's."""
    with use_kernels(request.param):
        yield


@pytest.fixture
def references():
    """For a test that plants an error in plain code, which a fused kernel would not run."""
    with use_kernels("reference"):
        yield
