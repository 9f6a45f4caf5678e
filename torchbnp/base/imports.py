"""Loading the large libraries quickly."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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
