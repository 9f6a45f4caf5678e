"""Keeps PyTorch on its own linear algebra inside a program that has loaded another, as R has under reticulate.

On Linux the host's functions take the place of PyTorch's namesakes, and OpenBLAS's batched product then crashes on
small matrices. So PyTorch's library is loaded first, and told to prefer its own.
"""

import ctypes
import importlib.util
import os
import sys
from pathlib import Path


def shield_pytorch() -> None:
    if sys.platform != "linux" or "torch" in sys.modules or not hasattr(ctypes.CDLL(None), "cblas_dgemm_batch"):
        return
    found = importlib.util.find_spec("torch")
    if found and found.origin and (library := Path(found.origin).parent / "lib" / "libtorch_cpu.so").is_file():
        ctypes.CDLL(str(library), os.RTLD_DEEPBIND)
