"""A pretended CUDA card. Its tensors are the host's, with a tag on their storage, and its kernels run on the host.

It refuses what a card would: tensors of two devices in one operation, a generator of the other device, and a read or a
copy between devices within a capture. After a failed capture it leaves its generators capturing, as PyTorch 2.11 does.
"""

from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import torch
import torch._dynamo  # which lists the functions of torch.cuda as it loads, and must not meet the stand-ins
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchbnp.base.state import flatten
from torchbnp.models.dynamic_ordinal.ops.passes import fused as dynamic_passes
from torchbnp.ops.primitives.sums import gpu as sums
from torchbnp.ops.runtime import constants, gpu_launch, guard
from torchbnp.ops.runtime.gpu_launch import wp
from torchbnp.ops.runtime.tracing import Trace

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "unique", "equal"}
OF_SHAPE_ALONE = {"expand_as", "view_as", "reshape_as"}
HostGenerator = torch.Generator


def is_on_card(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "is_on_card")


def tagged(result):
    for tensor in tensors_in(result):
        with torch._C.DisableTorchFunction():
            tensor.untyped_storage().is_on_card = True
    return result


def tensors_in(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


class CardGenerator(HostGenerator):
    device = CUDA
    is_capturing = False

    def clone_state(self):
        return CardGenerator().set_state(self.get_state())

    def graphsafe_set_state(self, other):
        self.is_capturing = other.is_capturing
        return self.set_state(other.get_state())


class EitherGenerator(HostGenerator):
    def __new__(cls, device=CPU):
        return CardGenerator() if torch.device(device).type == "cuda" else HostGenerator(device)


class Card(TorchFunctionMode):
    """`faults` lists all that it refused, since the product may catch the error and go on."""

    def __init__(self):
        super().__init__()
        self.faults = []
        self.replays = 0
        self.is_capturing = False
        self.free_gb, self.driver, self.capability = 40, (13, 0), (8, 0)

    def refuse(self, fault):
        self.faults.append(fault)
        raise RuntimeError(fault)

    def __torch_function__(self, function, _types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in ("device", "is_cuda") and is_on_card(arguments[0]):
                return CUDA if attribute == "device" else True
            return function(*arguments)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *arguments, **options)
        given = tensors_in(arguments[:1] if name in OF_SHAPE_ALONE else (arguments, options))
        is_here = any(map(is_on_card, given))
        if options.get("device") is not None:
            is_here = torch.device(options["device"]).type == "cuda"
            options["device"] = CPU if is_here else options["device"]
        elif is_here:
            self._check_operands(name, given)
        self._check_generator(name, is_here, (*arguments, *options.values()))
        if is_here and name in READS | {"tensor", "new_tensor", "as_tensor"}:
            self._outside_capture(name)
        result = function(*arguments, **options)
        if name == "copy_":
            return result
        return (
            tagged(result.clone() if name == "as_tensor" and not is_on_card(result) else result) if is_here else result
        )

    def _check_operands(self, name, given):
        if name in ("numpy", "__array__"):
            self.refuse("a tensor on the card cannot become an array")
        if any(tensor.dim() and not is_on_card(tensor) for tensor in given):
            if not (name == "copy_" or (name in ("__getitem__", "__setitem__") and is_on_card(given[0]))):
                self.refuse(f"mixed devices in {name}")
            self._outside_capture(name)

    def _check_generator(self, name, is_here, arguments):
        for generator in (each for each in arguments if isinstance(each, HostGenerator)):
            if isinstance(generator, CardGenerator) != is_here:
                self.refuse(f"a generator on the wrong device in {name}")
            if is_here and generator.is_capturing and not self.is_capturing:
                self.refuse("Offset increment outside graph capture encountered unexpectedly")

    def _outside_capture(self, name):
        if self.is_capturing:
            self.refuse(f"a host copy within a capture, in {name}")

    def _moved(self, name, tensor, *arguments, copy=False, **options):
        device, dtype = {"cpu": CPU, "cuda": CUDA}.get(name), None
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*arguments, **options)
            device = CUDA if any(map(is_on_card, tensors_in(arguments))) else device
        goes_here = is_on_card(tensor) if device is None else device.type == "cuda"
        if crosses := goes_here != is_on_card(tensor):
            self._outside_capture(name)
        result = tensor.to(dtype or tensor.dtype, copy=copy or crosses)
        return tagged(result) if goes_here else result


class Graph:
    def __init__(self, card):
        self.card, self.generators, self.trace = card, [], Trace(replayable=True)

    def register_generator_state(self, generator):
        self.generators.append(generator)

    def replay(self):
        self.card.replays += 1
        with torch._C.DisableTorchFunction():
            self.trace.replay()

    @contextmanager
    def capturing(self, **_):
        """The work is done as it is recorded, so the generators are then put back."""
        states = [generator.get_state() for generator in self.generators]
        self.card.is_capturing = True
        for generator in self.generators:
            generator.is_capturing = True
        try:
            with self.trace:
                yield
        except Exception:
            raise RuntimeError("CUDA error: operation failed due to a previous error during capture")  # noqa: B904
        finally:
            self.card.is_capturing = False
        for generator, state in zip(self.generators, states, strict=True):
            generator.is_capturing = False
            generator.set_state(state)


def forget_tensors():
    for cached in (constants.constant, sums.tiles_of, dynamic_passes._repeated):
        cached.cache_clear()


@contextmanager
def pretended(monkeypatch):
    card, stream = Card(), SimpleNamespace(wait_stream=lambda _: None)
    properties = SimpleNamespace(
        name="A pretended card", total_memory=80e9, multi_processor_count=108, max_threads_per_multi_processor=2048
    )
    cuda = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "get_device_capability": lambda _: card.capability,
        "get_device_properties": lambda _: properties,
        "mem_get_info": lambda _: (card.free_gb * 1e9, 80e9),
        "default_generators": (CardGenerator(),),
        "CUDAGraph": lambda: Graph(card),
        "graph": Graph.capturing,
    }
    cuda |= dict.fromkeys(
        ("synchronize", "manual_seed", "get_rng_state", "set_rng_state", "set_device"), lambda *_: None
    )
    cuda |= dict.fromkeys(("device", "stream"), lambda _: nullcontext())
    cuda |= dict.fromkeys(("Stream", "current_stream"), lambda _: stream)
    start, views, view = gpu_launch._start, gpu_launch._views, gpu_launch._view

    def start_on_host(*arguments):
        with torch._C.DisableTorchFunction():
            start(*arguments[:-2], CPU, arguments[-1])

    def checked_views(step):
        given = flatten(dict(enumerate(step.arguments))).values()
        if len(set(map(is_on_card, given))) > 1:
            card.refuse(f"mixed devices in {step.variant.function.__name__}")
        return views(step)

    def host_view(*arguments):
        with torch._C.DisableTorchFunction():
            return view(*arguments)

    with monkeypatch.context() as patch:
        for name, value in cuda.items():
            patch.setattr(torch.cuda, name, value)
        for name, value in {"_start": start_on_host, "_views": checked_views, "_view": host_view}.items():
            patch.setattr(gpu_launch, name, value)
        patch.setattr(torch, "Generator", EitherGenerator)
        patch.setattr(torch.backends.cuda, "preferred_linalg_library", lambda _: None)
        patch.setattr(wp, "get_cuda_driver_version", lambda: card.driver)
        patch.setattr(wp.config, "enable_cpu_blocks", True)
        patch.setattr(guard, "_failures", {})
        forget_tensors()
        try:
            with card:
                yield card
        finally:
            forget_tensors()
