"""python -m tests.gpu.cubins FOLDER: compile every kernel for real cards, and list in built.json what each got.

A kernel's types come from its launch, so the tests that launch them all are run first.
"""

import json
import re
import sys
from pathlib import Path

import pytest
import warp as wp

from torchbnp.ops.runtime import gpu_launch

ROOT = Path(__file__).parents[2]
ARCHITECTURES = (80, 90)


def every_kernel():
    for path in (ROOT / "torchbnp").rglob("*.py"):
        if path.name.startswith(("gpu", "fused")):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            yield from (f"{module}.{name}" for name in re.findall(r"^def (\w+_kernel)\(", path.read_text(), re.M))


def chosen_kernels():
    """The longest joined programs, and then each kernel that none of them holds."""
    done = set()
    singles = sorted(gpu_launch.compiled.items(), key=lambda item: item[0][1].size != 3)
    candidates = [(program, kernel, True) for program, kernel in gpu_launch.programs.items()]
    candidates = sorted(candidates, key=lambda each: -len(each[0])) + [([key], *each) for key, each in singles]
    for steps, kernel, in_blocks in candidates:
        own = {(f"{function.__module__}.{function.__name__}", statics.single) for function, statics, *_ in steps}
        if own - done:
            done |= own
            yield sorted(name for name, _ in own), kernel, in_blocks


def main(folder):
    files = [str(ROOT / "tests" / name) for name in ("ops/test_fused.py", "gpu/test_sweeps.py")]
    chosen = "(warp and not any_size) or (launches and not chains)"
    assert pytest.main(["-q", "-p", "no:cacheprovider", *files, "-k", chosen]) == 0
    built = {name: [] for name in every_kernel()}
    for names, kernel, in_blocks in chosen_kernels():
        name = f"{names[0]}_{len(names)}"
        kernel.module.options["block_dim"] = gpu_launch.LANES if in_blocks else gpu_launch.THREADS_PER_BLOCK
        paths = wp.compile_aot_module(kernel.module, arch=ARCHITECTURES, module_dir=folder / name, use_ptx=False)
        cubins = [sm for sm, path in zip(ARCHITECTURES, paths, strict=True) if path.read_bytes()[:4] == b"\x7fELF"]
        built |= dict.fromkeys(names, cubins)
    (folder / "built.json").write_text(json.dumps(built))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
