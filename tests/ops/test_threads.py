import threading

import pytest
import torch
from llvmlite.binding import Linkage

from torchbnp.ops.runtime import jit
from torchbnp.ops.runtime.dispatch import kernels_for, use_kernels
from torchbnp.ops.runtime.threads import thread_count, thread_map


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_both_threads_work_with_the_callers_settings(two_threads):
    meeting = threading.Barrier(2, timeout=30)

    def work(item):
        meeting.wait()
        return item, thread_count(), kernels_for(torch.device("cpu")), thread_map(abs, [-1, -2])

    with use_kernels("reference"):
        assert thread_map(work, range(4)) == [(item, 1, "reference", [1, 2]) for item in range(4)]
    assert torch.get_num_threads() == 2


def test_an_error_in_any_thread_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda item: 1 / item, [1, 0, 2, 3])
    assert torch.get_num_threads() == 2


def test_kernels_share_no_machine_code():
    """Which copy of a shared helper ran would depend on the cache, and so would the last bits of a resumed run."""
    compiled = jit._jit(pipeline_class=jit._internals.SelfContainedCompiler)(lambda: jit.new_tile(2, float).sum())
    assert compiled() == 0
    functions = list(compiled.overloads[()].library._final_module.functions)
    assert any(function.linkage == Linkage.internal for function in functions)
    assert all(function.linkage != Linkage.linkonce_odr for function in functions)
