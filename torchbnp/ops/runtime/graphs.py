"""Replaying a function's work as a graph, which costs the host one call however many kernels it holds."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.base.state import flatten, map_tensors
from torchbnp.ops.runtime.tracing import Trace


class Replayed:
    """Calls `function`, from one record of tensors to another, by replaying what its first call did.

    So it may depend on nothing that changes but the tensors' values and `rng`, whose counter moves on with each replay
    just as it would with a call. Every call overwrites the result of the one before. On the host a `Trace` stands in
    for CUDA's graph, under the same rules.
    """

    def __init__(self, function: Callable[[Any], Any], rng: Generator, name: str) -> None:
        self._function, self._rng, self._name = function, rng, name
        self._replay: Callable[[], None] | None = None
        self._is_refused = False
        if rng.device.type == "cuda":  # MAGMA's solvers cannot be captured
            with warnings.catch_warnings(action="ignore"):  # that this setting is experimental
                torch.backends.cuda.preferred_linalg_library("cusolver")

    def __call__(self, given: Any) -> Any:
        if not (self._replay or self._is_refused):
            self._capture(given)
        if not self._replay:
            return self._function(given)
        copy_into(self._inputs, given)
        self._replay()
        return self._outputs

    def _capture(self, given: Any) -> None:
        self._inputs = map_tensors(partial(Tensor.clone, memory_format=torch.contiguous_format), given)
        before = self._rng.get_state()
        with _side_stream(self._rng.device) as stream:
            self._work()  # compiles the kernels, and copies their constants to the device
            with Trace(replayable=stream is None) as trace:
                self._outputs = self._work()
            cause = f"it waits for the device in {', '.join(trace.host_reads)}" if trace.host_reads else ""
            try:
                self._replay = None if cause else self._cuda_graph(stream) if stream else trace.replay
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                cause = str(error).strip().splitlines()[0]
        self._rng.set_state(before)
        if cause:
            self._is_refused = True
            warnings.warn(f"{self._name} cannot be replayed as a graph, and will be slower: {cause}.", stacklevel=2)

    def _cuda_graph(self, stream: "torch.cuda.Stream") -> Callable[[], None]:
        graph = torch.cuda.CUDAGraph()
        graph.register_generator_state(self._rng)
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):  # NCCL's thread goes on polling
            self._outputs = self._work()
        return graph.replay

    def _work(self) -> Any:
        """A result may become the next input, so none shares memory with an input."""
        inputs = {tensor.untyped_storage().data_ptr() for tensor in flatten(self._inputs).values()}

        def own(tensor: Tensor) -> Tensor:
            is_shared = tensor.untyped_storage().data_ptr() in inputs
            return tensor.clone(memory_format=torch.contiguous_format) if is_shared else tensor.contiguous()

        return map_tensors(own, self._function(self._inputs))


def copy_into(targets: Any, sources: Any) -> None:
    """Between records of one structure, in a launch for each dtype."""
    pairs, named = defaultdict(list), flatten(sources)
    for name, target in flatten(targets).items():
        pairs[target.dtype].append((target, named[name]))
    for alike in pairs.values():
        torch._foreach_copy_([target for target, _ in alike], [source for _, source in alike])


@contextmanager
def _side_stream(device: torch.device) -> Iterator["torch.cuda.Stream | None"]:
    """CUDA captures nothing on its default stream."""
    if device.type != "cuda":
        yield None
        return
    main, side = torch.cuda.current_stream(device), torch.cuda.Stream(device)
    side.wait_stream(main)
    with torch.cuda.device(device), torch.cuda.stream(side):
        yield side
    main.wait_stream(side)
