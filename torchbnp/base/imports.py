"""Loading the large libraries quickly."""

import ast
import gc
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

MANY_MODULES = 100


@contextmanager
def quick_imports() -> Iterator[None]:
    """Within the block the garbage collector rests. What a large import made is then put out of its sight.

    It would otherwise go through every module's objects again and again, and once more at exit.
    """
    was_enabled, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before + MANY_MODULES:
            gc.freeze()
        if was_enabled:
            gc.enable()


def on_first_use(name: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's `__getattr__` and `__dir__`, which import what it lists under `if TYPE_CHECKING` when it is asked for.

    A model's settings can then use the module without waiting for PyTorch.
    """
    module = sys.modules[name]

    @cache
    def homes() -> dict[str, str]:
        tree = ast.parse(Path(str(module.__file__)).read_text("utf-8"))
        statements = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        return {alias.name: str(node.module) for node in statements for alias in node.names}

    def attribute(wanted: str) -> Any:
        if wanted in homes():
            with quick_imports():
                setattr(module, wanted, getattr(importlib.import_module(homes()[wanted]), wanted))
            return getattr(module, wanted)
        if "__path__" in vars(module) and wanted.isidentifier() and importlib.util.find_spec(f"{name}.{wanted}"):
            return importlib.import_module(f"{name}.{wanted}")
        raise AttributeError(f"module '{name}' has no attribute '{wanted}'")

    return attribute, lambda: list(module.__all__)
