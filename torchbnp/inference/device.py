"""Which devices exist, and whether the GPU's kernels can run on them."""

import importlib.util
import re
import shutil

import torch

from torchbnp.base.errors import InputError
from torchbnp.inference.team import local_rank

NO_WARP = "the GPU's kernels need torchbnp's gpu extra: pip install warp-lang"
OLDEST_CARD = (7, 5)


def resolve_device(name: str) -> torch.device:
    """Turn auto, cpu, cuda or cuda:N into a device that exists. Several processes on a machine get a GPU each."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", name):
        raise InputError(f"unknown device '{name}'; expected auto, cpu, cuda or cuda:N")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and (rank := local_rank()) is not None:
        name = f"cuda:{rank}"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        cause = f"finds {torch.cuda.device_count()} CUDA device(s)" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device '{name}' is not available: PyTorch {torch.__version__} {cause}; try --device cpu")
    return device


def unseen_card() -> str | None:
    """What to do if the machine has NVIDIA's driver, and yet PyTorch finds no GPU."""
    if torch.cuda.is_available() or not shutil.which("nvidia-smi"):
        return None
    if not torch.version.cuda:
        return "this PyTorch was built without CUDA; to use the GPU, install a CUDA build from pytorch.org"
    return f"PyTorch finds no GPU; if there is one, install an NVIDIA driver that supports CUDA {torch.version.cuda}"


def obstacle(device: torch.device) -> str | None:
    """Why the GPU's kernels cannot run there, with what to install."""
    if not importlib.util.find_spec("warp"):
        return NO_WARP
    if device.type != "cuda":
        return None
    if (card := torch.cuda.get_device_capability(device)) < OLDEST_CARD:
        return f"the GPU's kernels need compute capability 7.5 or later, and this card has {card[0]}.{card[1]}"
    from torchbnp.ops.runtime.gpu_launch import wp

    driver, toolkit = wp.get_cuda_driver_version(), wp.get_cuda_toolkit_version() or (13, 0)
    if not driver or driver[0] < toolkit[0]:
        return f"the NVIDIA driver is too old; install one that supports CUDA {toolkit[0]} (for 13, R580 or later)"
    return None
