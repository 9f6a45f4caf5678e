"""Replaying a function's work as a graph, which costs the host one call however many kernels it holds."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Generator, Tensor

from torchbnp.base.errors import first_cause
from torchbnp.base.state import copied, copy_into, flatten, map_tensors
from torchbnp.ops.runtime.tracing import Trace

REGISTERS_GENERATORS = "2.14"  # from this version on PyTorch does so itself, and warns if it is asked to


class Replayed:
    """Calls `function`, from one record of tensors to another, by replaying its work from the third call on.

    The first call compiles the kernels and copies their constants to the device, and the second is watched for reads.
    The function may depend on nothing that changes but the tensors' values and `rng`, whose counter moves on with each
    replay just as it would with a call. Every call may overwrite the result of the one before. On the host a `Trace`
    stands in for CUDA's graph, under the same rules.
    """

    def __init__(self, function: Callable[[Any], Any], rng: Generator, name: str) -> None:
        self._function, self._rng, self._name = function, rng, name
        self._calls = 0
        self._replay: Callable[[], None] | None = None
        self._is_refused = False
        self._stream = None
        if rng.device.type == "cuda":
            self._stream = torch.cuda.Stream(rng.device)  # CUDA captures nothing on its default stream
            with warnings.catch_warnings(action="ignore"):  # that this setting is experimental
                torch.backends.cuda.preferred_linalg_library("cusolver")  # MAGMA's solvers cannot be captured

    @property
    def is_graph(self) -> bool:
        return self._replay is not None

    def __call__(self, given: Any) -> Any:
        self._calls += 1
        if self._calls == 1:
            self._inputs = copied(given)
        else:
            copy_into(self._inputs, given)
        if self._calls == 3 and self._stream and not self._is_refused:
            with self._on_own_stream():
                self._capture()
        if self._replay:
            self._replay()
            return self._outputs
        with self._on_own_stream():
            return self._watched() if self._calls == 2 else self._work()

    def _watched(self) -> Any:
        with Trace(replayable=self._stream is None) as trace:
            self._outputs = self._work()
        if trace.host_reads:
            self._refuse(f"it waits for the device in {', '.join(trace.host_reads)}")
        elif self._stream is None:
            self._replay = trace.replay
        return self._outputs

    def _capture(self) -> None:
        """A capture that fails may leave its generators capturing, so they then get states that took no part in it."""
        generators = self._rng, torch.cuda.default_generators[self._rng.device.index or 0]
        spares = [generator.clone_state() for generator in generators]
        graph = torch.cuda.CUDAGraph()
        try:
            if torch.__version__ < REGISTERS_GENERATORS:
                graph.register_generator_state(self._rng)
            with torch.cuda.graph(
                graph, stream=self._stream, capture_error_mode="thread_local"
            ):  # NCCL goes on polling
                self._outputs = self._work()
            self._replay = graph.replay
        except Exception as error:
            for generator, spare in zip(generators, spares, strict=True):
                generator.graphsafe_set_state(spare)
            self._refuse(first_cause(error))

    def _refuse(self, cause: str) -> None:
        self._is_refused = True
        warnings.warn(f"{self._name} cannot be replayed as a graph, and will be slower: {cause}.", stacklevel=2)

    def _work(self) -> Any:
        """A result may become the next input, so none shares memory with an input."""
        inputs = {tensor.untyped_storage().data_ptr() for tensor in flatten(self._inputs).values()}

        def own(tensor: Tensor) -> Tensor:
            is_shared = tensor.untyped_storage().data_ptr() in inputs
            return tensor.clone(memory_format=torch.contiguous_format) if is_shared else tensor.contiguous()

        return map_tensors(own, self._function(self._inputs))

    @contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        if self._stream is None:
            yield
            return
        main = torch.cuda.current_stream(self._rng.device)
        self._stream.wait_stream(main)
        with torch.cuda.device(self._rng.device), torch.cuda.stream(self._stream):
            yield
        main.wait_stream(self._stream)
