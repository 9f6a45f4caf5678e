"""Choosing the device."""

import re

import torch

from torchbnp.errors import InputError
from torchbnp.inference.team import local_rank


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
