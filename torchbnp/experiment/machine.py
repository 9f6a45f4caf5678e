"""What is installed on this machine, and what it can compute with."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import torchbnp
from torchbnp.data.examples.datasets import cache_folder
from torchbnp.inference.device import obstacle, unseen_card

OPTIONAL = ("warp-lang", "arviz", "submitit", "scikit-learn")


def versions() -> dict[str, str | None]:
    """None for what is not installed."""
    try:
        needed = [
            re.split(r"[^\w.-]", each)[0] for each in metadata.requires("torchbnp") or () if "extra ==" not in each
        ]
    except metadata.PackageNotFoundError:  # run from a checkout
        needed = ["numba", "numpy", "pandas", "pyro-ppl", "scipy", "tensorboard", "xarray"]
    found = {"torchbnp": torchbnp.__version__, "python": platform.python_version(), "system": platform.platform()}
    packages = {name: _version(name) for name in sorted([*needed, *OPTIONAL])}
    return found | packages | {"torch": str(torch.__version__), "torch's CUDA": torch.version.cuda}


def devices() -> dict[str, Any]:
    cpu = {"architecture": platform.machine(), "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    gpus = [
        _card(torch.device("cuda", index)) for index in range(torch.cuda.device_count() * torch.cuda.is_available())
    ]
    return {"cpu": cpu, "gpus": gpus, "advice": unseen_card()}


def caches() -> dict[str, dict[str, Any]]:
    """Numba's lies beside the source unless that cannot be written."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    source = Path(torchbnp.__file__).parent
    numba = os.environ.get("NUMBA_CACHE_DIR") or (source if os.access(source, os.W_OK) else home / "numba")
    return {
        "numba": _cache(Path(numba), "*.nbc"),
        "warp": _cache(Path(os.environ.get("WARP_CACHE_PATH") or home / "warp"), "*"),
        "data": _cache(cache_folder(), "*"),
    }


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _card(device: torch.device) -> dict[str, Any]:
    properties, capability = torch.cuda.get_device_properties(device), torch.cuda.get_device_capability(device)
    return {
        "device": str(device),
        "name": properties.name,
        "capability": ".".join(map(str, capability)),
        "memory_gb": round(properties.total_memory / 1e9, 1),
        "obstacle": obstacle(device),
    }


def _cache(folder: Path, pattern: str) -> dict[str, Any]:
    sizes = [path.stat().st_size for path in folder.rglob(pattern) if path.is_file()]
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    writable = os.access(nearest, os.W_OK)
    return {"folder": str(folder), "files": len(sizes), "mb": round(sum(sizes) / 1e6, 1), "writable": writable}
